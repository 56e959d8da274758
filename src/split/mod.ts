/**
 * Split requests: large bodies as packets, for clients with a body limit.
 *
 * @module
 */
export { SplitError } from "./error.ts";
export { MemoryStore } from "./memory_store.ts";
export { withSplitRequests } from "./server.ts";
export type { SplitRequestsOptions } from "./server_options.ts";
export { splitFetch } from "./client.ts";
export type { SplitFetchOptions, SplitProgress } from "./client_options.ts";
export type {
  SplitCaller,
  SplitLimits,
  SplitRefusal,
  SplitStore,
} from "./store.ts";
