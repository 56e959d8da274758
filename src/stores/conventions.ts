// Figures and names on which all stores agree.
import type {
  SplitCaller,
  SplitReceiptSteps,
  SplitResumeSteps,
  SplitStore,
} from "./contract.ts";

/** Bytes of bookkeeping counted for a transfer, beside its head and scope. */
export const TRANSFER_COST = 1024;

/** Bytes of bookkeeping counted for each packet, however small. */
export const PACKET_COST = 256;

/** How long a keyed answer stays for repeats once all of it has been read. */
export const LINGER_MS = 30_000;

/** A full store may drop a request, or an answer with a receipt, that is unused for this long. */
export const QUIET_MS = 300_000;

/**
 * To bound its time, a search for quiet transfers stops at this many and
 * assumes that they free enough.
 */
export const MOST_QUIET = 256;

/** The longest text of a receipt. Like markers, receipts are not counted as stored bytes. */
export const MAX_RECEIPT_LENGTH = 2048;

/** How often a run of the handler says that it is alive. */
export const HEARTBEAT_MS = 500;

/** Most markers of ended keyed transfers. The oldest go first. */
export const MAX_MARKERS = 100_000;

/** The default limits of a store that keeps bytes outside memory. */
export const LARGE_LIMITS = {
  maxRequestBytes: 64 * 2 ** 30,
  maxResponseBytes: 64 * 2 ** 30,
  idleTimeoutMs: 24 * 3_600_000,
  maxLifetimeMs: 7 * 24 * 3_600_000,
};

/** What a store throws when its disk or bucket is full. */
export class NoRoom extends Error {
  override name = "NoRoom";
}

/** The error for a handler that reads its request after the transfer has ended. */
export function transferEnded(): Error {
  return new Error("Cannot read the request: its transfer has ended");
}

/** Whether a store has the steps for resuming, and for requests of unknown length. */
export function canResume(
  store: SplitStore,
): store is SplitStore & SplitResumeSteps {
  return Boolean(store.inspect && store.takeOver && store.seal);
}

/** Whether a store has the steps by which it remembers an answer that it drops. */
export function keepsReceipts(
  store: SplitStore,
): store is SplitStore & SplitReceiptSteps {
  return Boolean(store.leaveReceipt && store.receipt);
}

/** A text that is equal for two callers only if they may share a transfer. */
export function scopeOf({ key, owner, path }: SplitCaller): string {
  return JSON.stringify([key, owner, path]);
}

/** The bytes that a transfer counts against the limits before it has any packet. */
export function transferCost(caller: SplitCaller, head: string): number {
  return TRANSFER_COST + head.length + scopeOf(caller).length;
}

/** The bytes that `packets` count against the limits. */
export function costOf(packets: Iterable<{ length: number }>): number {
  let cost = 0;
  for (const packet of packets) cost += packet.length + PACKET_COST;
  return cost;
}

/** Ids are below this, because Lua 5.1 prints larger numbers as `1e+14`. */
export const ID_RANGE = 1e14;

/** An unguessable id below `ID_RANGE`. */
export function randomId(): number {
  const [high, low] = crypto.getRandomValues(new Uint32Array(2));
  return (high % 1e7) * 1e7 + (low % 1e7);
}
