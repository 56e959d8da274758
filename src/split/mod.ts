/**
 * Split requests: large bodies as packets, for clients with a body limit.
 *
 * @module
 */
export { SplitError } from "../engine/error.ts";
export { saveBody } from "../engine/save_body.ts";
export { FileStore } from "../stores/files/file_store.ts";
export type { FileStoreOptions } from "../stores/files/file_store.ts";
export { MemoryStore } from "../stores/memory_store.ts";
export { withSplitRequests } from "./server/with_split_requests.ts";
export type { SplitRequestsOptions } from "../engine/options.ts";
export { splitFetch } from "./client/split_fetch.ts";
export type { SplitFetchOptions, SplitProgress } from "./client/options.ts";
export type {
  SplitAdmission,
  SplitAnswerPacket,
  SplitCaller,
  SplitCommitment,
  SplitHolding,
  SplitLargePacketSteps,
  SplitLimits,
  SplitMoveSteps,
  SplitOutcome,
  SplitPacket,
  SplitReading,
  SplitReceipt,
  SplitReceiptSteps,
  SplitRefusal,
  SplitRerunSteps,
  SplitResumeSteps,
  SplitStore,
  SplitUsage,
  SplitWholeRequest,
} from "../stores/contract.ts";
