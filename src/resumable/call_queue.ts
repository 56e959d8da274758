import { within } from "../internal/time.ts";
import type { SplitCaller } from "../stores/contract.ts";
import { scopeOf } from "../stores/conventions.ts";
import { Refusal } from "./refusal.ts";

/** A request that is nearly done may finish before it is cut off. */
const GRACE_MS = 250;
/** The store shuts out whoever has not stopped by then. */
const LONGEST_WAIT_MS = 5000;
/** CallQueue whose requests died unnoticed, as on Workers, must not pile up. */
const MOST_UPLOADS = 10_000;

/** Ends a request whose upload a later one has asked for. */
export class CutOff extends Refusal {
  /** Whether what it has brought so far is to be kept. */
  readonly keepsBytes: boolean;

  constructor(keepsBytes: boolean) {
    super(409, "A later request has taken the upload over", {
      fault: "offset",
    });
    this.keepsBytes = keepsBytes;
  }
}

interface Turn {
  ended: Promise<unknown>;
  cut(reason: CutOff): void;
}

/**
 * Gives this server's requests to one upload a turn each. The store alone keeps
 * uploads right. This saves the last bytes of a request whose connection has died.
 */
export class CallQueue {
  #latest = new Map<string, Turn>();

  /**
   * Runs `work` once the request before has ended or been cut off. One that only
   * `asks` lets that keep its bytes. One that appends brings its own in their place.
   */
  async take<T>(
    caller: SplitCaller,
    asks: boolean,
    work: (cut: Promise<CutOff>) => Promise<T>,
  ): Promise<T> {
    const scope = scopeOf(caller);
    const before = this.#latest.get(scope);
    let cut!: Turn["cut"];
    const wasCut = new Promise<CutOff>((resolve) => cut = resolve);
    const done = (async () => {
      if (before && !await endsWithin(before, GRACE_MS)) {
        before.cut(new CutOff(asks));
        await endsWithin(before, LONGEST_WAIT_MS);
      }
      return await work(wasCut);
    })();
    const turn = { ended: Promise.allSettled([done]), cut };
    this.#latest.set(scope, turn);
    if (this.#latest.size > MOST_UPLOADS) {
      const [oldest] = this.#latest.keys();
      this.#latest.delete(oldest);
    }
    try {
      return await done;
    } finally {
      if (this.#latest.get(scope) === turn) this.#latest.delete(scope);
    }
  }
}

async function endsWithin({ ended }: Turn, ms: number): Promise<boolean> {
  return await within(ended, ms) !== undefined;
}
