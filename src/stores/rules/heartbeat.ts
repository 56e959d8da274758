// On workerd a call can die without notice. A heartbeat tells a dead call from a slow one.
import { setBackgroundTimeout, type Timer } from "../../internal/time.ts";
import { HEARTBEAT_MS } from "../conventions.ts";

const CHECK_SPACING_MS = 2 * HEARTBEAT_MS;
const MOST_MISSED_CHECKS = 5;

/**
 * Gives a heartbeat only on workerd. Elsewhere no call dies unnoticed, and a
 * busy server's timers can be late for so long that a live one would seem dead.
 */
export function heartbeatIfNeeded(): Heartbeat | undefined {
  const isWorkerd = globalThis.navigator?.userAgent === "Cloudflare-Workers" ||
    "WebSocketPair" in globalThis;
  return isWorkerd ? new Heartbeat() : undefined;
}

/**
 * A call counts as dead after several checks in a row find no new beat. Elapsed
 * time would not do, because a blocked event loop delays the beats. It delays
 * the checks too, so a stall of any length counts as one missed check.
 */
export class Heartbeat {
  #lastBeat = Date.now();
  #lastCheck = this.#lastBeat;
  #missedChecks = 0;
  #timer: Timer | undefined;

  beat(): void {
    this.#lastBeat = this.#lastCheck = Date.now();
    this.#missedChecks = 0;
  }

  /** Beats until `stop`, or until the current call's timers die. */
  start(): this {
    this.#timer = setBackgroundTimeout(() => this.start().beat(), HEARTBEAT_MS);
    return this;
  }

  stop(): void {
    clearTimeout(this.#timer);
  }

  /** Makes one check. After a silence longer than `limitMs`, one check is enough. */
  hasStopped(limitMs = Infinity): boolean {
    const now = Date.now();
    if (now - this.#lastCheck >= CHECK_SPACING_MS) {
      this.#lastCheck = now;
      this.#missedChecks++;
    }
    return this.#missedChecks >= MOST_MISSED_CHECKS ||
      now - this.#lastBeat > limitMs + CHECK_SPACING_MS;
  }
}
