import { BROWSER_CONNECTIONS, isBrowser } from "../browser.ts";

const FIRST_CALLS = 4;
const MOST_CALLS = 32;
const MOST_BYTES = 32_000_000;
/** Beyond this rate the processors set the pace, and more calls only take memory. */
const MOST_BYTES_PER_MS = 400_000;
/** Calls that take longer than this gain nothing from hiding a round trip. */
const SLOW_MS = 2000;

/**
 * How many calls to keep under way. While more calls do not make each one
 * slower, the link has room, and the number doubles with each round trip.
 */
export class Concurrency {
  /** The calls to keep under way now. */
  calls: number;
  #firstCalls = isBrowser() ? BROWSER_CONNECTIONS : FIRST_CALLS;
  #isFixed: boolean;
  #quickestMs = Infinity;
  #callBytes = 0;

  /** A given `concurrency` never changes. */
  constructor(concurrency: number | undefined) {
    this.calls = concurrency ?? this.#firstCalls;
    this.#isFixed = concurrency !== undefined;
  }

  /** Learns from a call that was allowed `callBytes`, and took `ms` with its repeats. */
  note(callBytes: number, ms: number): void {
    if (this.#isFixed) return;
    if (callBytes !== this.#callBytes) this.#quickestMs = Infinity;
    this.#callBytes = callBytes;
    this.#quickestMs = Math.min(this.#quickestMs, ms);
    const bytes = Math.min(MOST_BYTES, this.#quickestMs * MOST_BYTES_PER_MS);
    const most = Math.min(MOST_CALLS, Math.floor(bytes / callBytes));
    if (ms > SLOW_MS && ms > 2 * this.#quickestMs) {
      this.calls = Math.max(this.calls - 1, 2);
    } else if (ms < 1.5 * this.#quickestMs && this.calls < most) this.calls++;
    // The number may have grown too far while the first calls, which are slow, set the
    // standard.
    this.calls = Math.min(this.calls, Math.max(most, this.#firstCalls));
  }
}
