import type { SplitCaller } from "../../stores/contract.ts";
import { scopeOf } from "../../stores/conventions.ts";

interface Arrival {
  index: number;
  movedAt: number;
}

/** On Workers a call can die unnoticed, and such entries must not pile up. */
const MOST_TRANSFERS = 10_000;

/** How many calls at once a busy server shares out among its clients. */
const SHARED_CALLS = 512;
/** No client of ours makes more calls than this by itself. */
const PLENTY_OF_CALLS = 32;

/**
 * The keyed packets that this server is reading now. `fetch` does not say how
 * much of a body has left, so a client asks here to tell slow from dead.
 */
export class ArrivingPackets {
  #byScope = new Map<string, Set<Arrival>>();

  /** Notes that a packet has begun. Call `moved` for each chunk, and then `end`. */
  add(caller: SplitCaller, index: number): { moved(): void; end(): void } {
    const scope = scopeOf(caller);
    const arrival = { index, movedAt: Date.now() };
    const all = (this.#byScope.get(scope) ?? new Set()).add(arrival);
    if (caller.key !== undefined) this.#byScope.set(scope, all);
    if (this.#byScope.size > MOST_TRANSFERS) {
      const [oldest] = this.#byScope.keys();
      this.#byScope.delete(oldest);
    }
    return {
      moved: () => void (arrival.movedAt = Date.now()),
      end: () => {
        all.delete(arrival);
        if (this.#byScope.get(scope)?.size === 0) this.#byScope.delete(scope);
      },
    };
  }

  /** The calls that each client should keep to, if so many are sending that it matters. */
  get maxCalls(): number | undefined {
    const share = Math.floor(SHARED_CALLS / this.#byScope.size);
    return share < PLENTY_OF_CALLS ? Math.max(share, 1) : undefined;
  }

  /** Each of the caller's packets, with the time since its last byte. */
  of(caller: SplitCaller): [index: number, quietMs: number][] {
    return [...this.#byScope.get(scopeOf(caller)) ?? []]
      .map(({ index, movedAt }) => [index, Date.now() - movedAt]);
  }
}
