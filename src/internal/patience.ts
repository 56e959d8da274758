// Decides how long a job retries: a few times until it reaches its server, then for a set time.
import { backOff, type Pace } from "./retry.ts";

const RETRIES = 5;
const RETRY_FOR_MS = 120_000;

/** The failures of one call, or of one stretch of work. */
export interface Attempts {
  /** Counts a failure, and says whether another try is allowed. */
  spend(): boolean;
  /** Whether the time without progress has run out. Counts no failure. */
  isOverdue(): boolean;
  /** Like `spend`, but waits for the next try. Rejects if `signal` aborts. */
  wait(retryAfter?: string | null, signal?: AbortSignal): Promise<boolean>;
}

/** Applies the options `retries` and `retryForMs` to all calls of one job. */
export class Patience {
  #retries: number | undefined;
  #retryForMs: number | undefined;
  #pace: Pace | undefined;
  #wasReached = false;
  #progressAt = 0;

  /** If only `retries` is given, there is no time limit. `pace` replaces the usual waits. */
  constructor(options: { retries?: number; retryForMs?: number }, pace?: Pace) {
    this.#pace = pace;
    this.#retries = options.retries;
    this.#retryForMs = options.retryForMs;
  }

  /** Notes that the server itself has answered, if only to refuse. */
  reached(): void {
    this.#wasReached = true;
  }

  /** Notes that the job has made progress, which restarts the time limit. */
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
        spend() && await backOff(failures - 1, retryAfter, signal, this.#pace),
    };
  }
}
