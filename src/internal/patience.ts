// How long a job keeps trying: a few times to reach its server, and then for a while.
import { backOff } from "./retry.ts";

const RETRIES = 5;
const RETRY_FOR_MS = 120_000;

/** The failures of one call, or of one stretch of work. */
export interface Attempts {
  /** Counts a failure, and says whether another try is allowed. */
  spend(): boolean;
  /** Whether the time without progress has run out. Counts no failure. */
  isOverdue(): boolean;
  /** Like `spend`, but waits for the next try. Rejects if `signal` aborts. */
  wait(
    retryAfter: string | null | undefined,
    signal: AbortSignal,
  ): Promise<boolean>;
}

/** The options `retries` and `retryForMs`, over all calls of one job. */
export class Patience {
  #retries: number | undefined;
  #retryForMs: number | undefined;
  #wasReached = false;
  #progressAt = 0;

  /** A given `retries` holds alone, unless `retryForMs` is given too. */
  constructor(options: { retries?: number; retryForMs?: number }) {
    this.#retries = options.retries;
    this.#retryForMs = options.retryForMs;
  }

  /** Notes that the server itself has answered, if only to refuse. */
  reached(): void {
    this.#wasReached = true;
  }

  /** Notes that the job has come further. */
  progressed(): void {
    this.#wasReached = true;
    this.#progressAt = Date.now();
  }

  /** Starts to count failures. */
  attempts(): Attempts {
    let failures = 0;
    let troubleAt: number | undefined;
    const isOverdue = (): boolean => {
      const since = Math.max(troubleAt ??= Date.now(), this.#progressAt);
      return Date.now() - since >= (this.#retryForMs ?? RETRY_FOR_MS);
    };
    const spend = (): boolean => {
      const most = this.#retries ?? (this.#wasReached ? Infinity : RETRIES);
      const isTimed = this.#retries === undefined ||
        this.#retryForMs !== undefined;
      return failures++ < most && !(isTimed && isOverdue());
    };
    return {
      spend,
      isOverdue,
      wait: async (retryAfter, signal) =>
        spend() && await backOff(failures - 1, retryAfter, signal),
    };
  }
}
