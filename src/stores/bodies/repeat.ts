// Repeats a call to a bucket, at the pace that its failure asks for.
import { backOff, type Pace } from "../../internal/retry.ts";
import { abortable } from "../../internal/time.ts";
import { NoRoom } from "../conventions.ts";

/** Why one try failed. The message is shown to users, so it must hold no secret. */
export class BucketFailure extends Error {
  /**
   * `lost`: no reply came. `temporary`: the reply says to try again. `busy`: it
   * says to slow down. `mended`: the cause is gone. The other two are final.
   */
  kind: "lost" | "temporary" | "busy" | "mended" | "full" | "permanent";
  /** The reply's `Retry-After`. */
  retryAfter?: string | null;

  constructor(kind: BucketFailure["kind"], message: string) {
    super(message);
    this.kind = kind;
  }
}

type Schedule = Pace & { retries: number };

// A wait is at least half of its pace, so 2,000 ms keeps to R2's one write a second to a key.
/** Amazon advises waits of two seconds, then four. */
const BUSY: Schedule = { retries: 5, firstMs: 2000, longestMs: 16_000 };
const REFUSED_WRITE: Schedule = { retries: 3, firstMs: 2000, longestMs: 2000 };
const LOST_WRITE: Schedule = { retries: 3, firstMs: 135, longestMs: 5000 };
/** A read is repeated most, because its failure costs a handler its whole request. */
const READ: Schedule = { ...LOST_WRITE, retries: 6 };
const MENDED: Schedule = { retries: 3, firstMs: 0, longestMs: 0 };

/** All tries and waits of a call end within the ten minutes that `RedisBodies` allows. */
const CALL_MINUTES = 9;

/**
 * Calls `attempt` until it succeeds or its `BucketFailure` is final. The signal
 * aborts when time is up. `what` names the call in errors.
 */
export async function repeat<T>(
  what: string,
  isWrite: boolean,
  attempt: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const controller = new AbortController();
  const { signal } = controller;
  const timer = setTimeout(() => {
    const reason = `no success within ${CALL_MINUTES} minutes`;
    controller.abort(new BucketFailure("permanent", reason));
  }, CALL_MINUTES * 60_000);
  const failures = new Map<Schedule, number>();
  const waitAfter = async (failure: BucketFailure): Promise<boolean> => {
    const schedule = scheduleOf(failure, isWrite);
    if (!schedule) return false;
    const turn = failures.get(schedule) ?? 0;
    failures.set(schedule, turn + 1);
    return turn < schedule.retries &&
      await backOff(turn, failure.retryAfter, signal, schedule)
        .catch(() => false);
  };
  try {
    while (true) {
      try {
        return await abortable(attempt(signal), signal);
      } catch (failure) {
        if (!(failure instanceof BucketFailure)) throw failure;
        if (await waitAfter(failure)) continue;
        const Kind = failure.kind === "full" ? NoRoom : Error;
        throw new Kind(`${what} failed: ${failure.message}`);
      }
    }
  } finally {
    clearTimeout(timer);
  }
}

function scheduleOf(
  { kind }: BucketFailure,
  isWrite: boolean,
): Schedule | undefined {
  if (kind === "busy") return BUSY;
  if (kind === "mended") return MENDED;
  if (kind === "lost") return isWrite ? LOST_WRITE : READ;
  if (kind === "temporary") return isWrite ? REFUSED_WRITE : READ;
}
