// V8 lets 100 MB and more of spent buffers pile up, since each is small on its
// own heap. Asking it to collect keeps a long send small.
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";

const LOOK_EVERY_BYTES = 2_000_000;
/** A collection takes about 20 ms, so buffers may add up to this first. */
const ALLOWED_BYTES = 36_000_000;
/** If the buffers in use are near that limit, this much garbage is allowed on top. */
const LEAST_GARBAGE_BYTES = 12_000_000;

let collect: (() => void) | undefined;
let unseen = 0;
let allowed = ALLOWED_BYTES;

/** Notes that a buffer of this length was made, and will soon be garbage. */
export function noteBuffer(length: number): void {
  if ((unseen += length) < LOOK_EVERY_BYTES) return;
  unseen = 0;
  if (Deno.memoryUsage().external < allowed) return;
  if (!collect) {
    setFlagsFromString("--expose-gc");
    collect = runInNewContext("globalThis.gc");
  }
  collect?.();
  const inUse = Deno.memoryUsage().external;
  allowed = Math.max(inUse + LEAST_GARBAGE_BYTES, ALLOWED_BYTES);
}
