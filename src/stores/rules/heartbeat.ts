// Tells a request that has died, as they do on workerd, from one that is late.
import { setBackgroundTimeout, type Timer } from "../../internal/time.ts";
import { HEARTBEAT_MS } from "../conventions.ts";

const LOOK_SPACING_MS = 2 * HEARTBEAT_MS;
const SILENT_LOOKS = 5;

/**
 * Gives a pulse only on workerd. Elsewhere no request dies unnoticed, and a
 * busy server's timers can be late for so long that a live one would seem dead.
 */
export function pulseIfNeeded(): Pulse | undefined {
  const isWorkerd = globalThis.navigator?.userAgent === "Cloudflare-Workers" ||
    "WebSocketPair" in globalThis;
  return isWorkerd ? new Pulse() : undefined;
}

/**
 * A heartbeat, and the looks that found none. Time alone proves nothing, since
 * a blocked event loop delays the beats. But it holds up the looks as well, so
 * a block of any length counts once.
 */
export class Pulse {
  #lastBeat = Date.now();
  #lastLook = this.#lastBeat;
  #silentLooks = 0;
  #timer: Timer | undefined;

  /** Notes a sign of life. */
  beat(): void {
    this.#lastBeat = this.#lastLook = Date.now();
    this.#silentLooks = 0;
  }

  /** Beats until `stop`, or until the current request's timers die. */
  keep(): this {
    this.#timer = setBackgroundTimeout(() => this.keep().beat(), HEARTBEAT_MS);
    return this;
  }

  /** Undoes `keep`. */
  stop(): void {
    clearTimeout(this.#timer);
  }

  /** Takes a look. A silence longer than `limitMs` needs no second one. */
  hasStopped(limitMs = Infinity): boolean {
    const now = Date.now();
    if (now - this.#lastLook >= LOOK_SPACING_MS) {
      this.#lastLook = now;
      this.#silentLooks++;
    }
    return this.#silentLooks >= SILENT_LOOKS ||
      now - this.#lastBeat > limitMs + LOOK_SPACING_MS;
  }
}
