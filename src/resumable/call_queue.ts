import { within } from "../internal/time.ts";
import type { SplitCaller } from "../stores/contract.ts";
import { scopeOf } from "../stores/conventions.ts";
import { UploadRefusal } from "./refusal.ts";

/** A call that is nearly done may finish before it is cut off. */
const GRACE_MS = 250;
/** After this wait the next call goes ahead, and the store shuts out the earlier one. */
const LONGEST_WAIT_MS = 5000;
/** On Workers a call can die unnoticed, and such entries must not pile up. */
const MOST_UPLOADS = 10_000;

/** Ends a call because a later one wants its upload. */
export class CutOff extends UploadRefusal {
  /** Whether the bytes that the call has brought so far are to be kept. */
  readonly keepsBytes: boolean;

  constructor(keepsBytes: boolean) {
    super(409, "A later request has taken the upload over", {
      fault: "offset",
    });
    this.keepsBytes = keepsBytes;
  }
}

interface QueuedCall {
  ended: Promise<unknown>;
  cut(reason: CutOff): void;
}

/**
 * Runs this server's calls to one upload one after another. Uploads would be right
 * without it, but the last bytes of a call whose connection has died would be lost.
 */
export class CallQueue {
  #latest = new Map<string, QueuedCall>();

  /**
   * Runs `work` once the earlier call has ended or been cut off. The earlier call's
   * bytes are kept if this one only asks for the offset, and else dropped.
   */
  async run<T>(
    caller: SplitCaller,
    intent: "asks" | "replaces",
    work: (cut: Promise<CutOff>) => Promise<T>,
  ): Promise<T> {
    const scope = scopeOf(caller);
    const before = this.#latest.get(scope);
    let cut!: QueuedCall["cut"];
    const wasCut = new Promise<CutOff>((resolve) => cut = resolve);
    const done = (async () => {
      if (before && !await endsWithin(before, GRACE_MS)) {
        before.cut(new CutOff(intent === "asks"));
        await endsWithin(before, LONGEST_WAIT_MS);
      }
      return await work(wasCut);
    })();
    const call = { ended: Promise.allSettled([done]), cut };
    this.#latest.set(scope, call);
    if (this.#latest.size > MOST_UPLOADS) {
      const [oldest] = this.#latest.keys();
      this.#latest.delete(oldest);
    }
    try {
      return await done;
    } finally {
      if (this.#latest.get(scope) === call) this.#latest.delete(scope);
    }
  }
}

async function endsWithin({ ended }: QueuedCall, ms: number): Promise<boolean> {
  return await within(ended, ms) !== undefined;
}
