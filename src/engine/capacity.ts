// How long a request can be and still fit a store that holds nothing else. A longer
// one would wait for room for ever, and keep others waiting, so it gets 413.
import type { SplitLimits, SplitPacket } from "../stores/contract.ts";
import { PACKET_COST, transferCost } from "../stores/conventions.ts";
import { SplitError } from "./error.ts";
import type { Context } from "./options.ts";

/** An approval makes the stored head longer than a later call can see. */
const APPROVAL_COST = 100;

/** The most bytes that one request can have, by the limits on stored bytes. */
export class Capacity {
  readonly bytes: number;
  #limits: SplitLimits;
  #bookkeeping: number;

  /** The request has that stored `head`, and at least that many `packets`. */
  constructor(context: Context, head: string, packets: number) {
    const { caller, limits, beforeUpload } = context;
    const quota = caller.owner === undefined ? Infinity : limits.maxOwnerBytes;
    this.#limits = limits;
    // A packet is admitted before its bytes are counted, so one more must fit.
    this.#bookkeeping = transferCost(caller, head) +
      (beforeUpload ? APPROVAL_COST : 0) + (packets + 1) * PACKET_COST;
    this.bytes = Math.min(limits.maxStoredBytes, quota) - this.#bookkeeping;
  }

  /** Throws if a request of `length` bytes can never fit. */
  check(length: number | undefined): void {
    if (length !== undefined && length > this.bytes) throw this.refusal(length);
  }

  /** The error for a request that is too long, and has at least `length` bytes. */
  refusal(length = this.bytes + 1): OverCapacity {
    const isOverTotal =
      length + this.#bookkeeping > this.#limits.maxStoredBytes;
    const name = isOverTotal ? "maxStoredBytes" : "maxOwnerBytes";
    return new OverCapacity(
      "The request, with its bookkeeping, is over the server's limit: " +
        `${name} is ${this.#limits[name]}`,
      { status: 413 },
    );
  }
}

/**
 * Ends a request that has been refused room for a packet of `length` bytes, and
 * throws, if no other transfer is to blame. Only the store knows the request's
 * head and count, so an earlier `Capacity` may have been too large.
 */
export async function endIfOverCapacity(
  { index, requestId }: SplitPacket,
  length: number,
  context: Context,
): Promise<void> {
  const { store, caller } = context;
  if (caller.key === undefined) return;
  const held = await store.inspect?.(caller, { start: index, end: index + 1 });
  if (typeof held !== "object" || held.state !== "receiving") return;
  // A packet that replaces another needs no more room than that one had.
  if (held.requestId !== requestId || held.packets.length > 0) return;
  const capacity = new Capacity(context, held.head, held.count);
  if (held.bytes + length <= capacity.bytes) return;
  await store.release(caller);
  throw capacity.refusal();
}

/** Says that a request can never fit the store. */
export class OverCapacity extends SplitError {}
