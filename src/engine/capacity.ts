// How long a request can be and still fit a store that holds nothing else. A longer
// one would wait for room for ever, and keep others waiting, so it gets 413.
import { PACKET_COST, transferCost } from "../stores/conventions.ts";
import { SplitError } from "./error.ts";
import type { RequestHead } from "./head.ts";
import type { Context } from "./options.ts";

/** The most bytes that one request can have, by the limits on stored bytes. */
export class Capacity {
  readonly bytes: number;
  #limitName: "maxStoredBytes" | "maxOwnerBytes";
  #limit: number;

  /** The request has that `head`, and at least that many `packets`. */
  constructor({ caller, limits }: Context, head: RequestHead, packets: number) {
    const isQuota = caller.owner !== undefined &&
      limits.maxOwnerBytes < limits.maxStoredBytes;
    this.#limitName = isQuota ? "maxOwnerBytes" : "maxStoredBytes";
    this.#limit = limits[this.#limitName];
    // A packet is admitted before its bytes are counted, so one more must fit.
    const bookkeeping = transferCost(caller, JSON.stringify(head)) +
      (packets + 1) * PACKET_COST;
    this.bytes = this.#limit - bookkeeping;
  }

  /** Throws if a request of `length` bytes can never fit. */
  check(length: number | undefined): void {
    if (length !== undefined && length > this.bytes) throw this.refusal();
  }

  /** The error for a request that is longer. */
  refusal(): OverCapacity {
    return new OverCapacity(
      "The request, with its bookkeeping, is over the server's limit: " +
        `${this.#limitName} is ${this.#limit}`,
      { status: 413 },
    );
  }
}

/** Says that a request can never fit the store. */
export class OverCapacity extends SplitError {}
