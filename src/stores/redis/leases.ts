// Keeps the leases of running handlers alive while a busy server's timers are late.
import { setBackgroundTimeout, type Timer } from "../../internal/time.ts";
import { HEARTBEAT_MS } from "../conventions.ts";
import type { Run } from "./storage.ts";

/** A run that misses more heartbeats than this, while timers fire, is taken to have ended. */
const MISSED_BEATS = 3;

/**
 * A run renews its lease from a timer. Under heavy I/O, timers can wait for longer
 * than a lease while calls are still served, so their steps renew the leases.
 */
export class Leases {
  #renew: (run: Run) => void;
  #lateMs: number;
  #runs = new Map<string, { run: Run; missed: number }>();
  #timer: Timer | undefined;
  /** When the timer last fired, or `catchUp` last stood in for it. */
  #tendedAt = 0;

  /** `renew` must not throw. */
  constructor(leaseMs: number, renew: (run: Run) => void) {
    this.#renew = renew;
    this.#lateMs = Math.max(leaseMs / 5, HEARTBEAT_MS * 1.2);
  }

  /** Notes that a run has begun on this server, or is still alive. */
  hold(run: Run): void {
    this.#runs.set(run.transfer, { run, missed: 0 });
    this.#timer ??= this.#watch();
  }

  /** Notes that a run has ended. */
  end(transfer: string): void {
    this.#runs.delete(transfer);
    if (this.#runs.size === 0) this.clear();
  }

  /** Renews every lease if the timers are late. */
  catchUp(): void {
    if (performance.now() - this.#tendedAt < this.#lateMs) return;
    this.#tendedAt = performance.now();
    for (const { run } of this.#runs.values()) this.#renew(run);
  }

  /** Forgets all runs, and stops the timer. */
  clear(): void {
    this.#runs.clear();
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  #watch(): Timer {
    this.#tendedAt = performance.now();
    return setBackgroundTimeout(() => {
      this.#timer = this.#watch();
      for (const [transfer, held] of this.#runs) {
        if (++held.missed > MISSED_BEATS) this.end(transfer);
      }
    }, HEARTBEAT_MS);
  }
}
