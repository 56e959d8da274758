import { pause } from "../internal/retry.ts";
import type { Context } from "./options.ts";

const PACE = { firstMs: 2, longestMs: 200 };

/**
 * Repeats `look` while it finds the handler running for another call. Gives
 * `"running"` only if the client hangs up, or the `deadline` passes, first.
 */
export async function pollRun<T>(
  look: () => Promise<T | "running">,
  { request }: Context,
  deadline = Infinity,
): Promise<T | "running"> {
  for (let turn = 0;; turn++) {
    const found = await look();
    if (found !== "running" || Date.now() >= deadline) return found;
    if (request.signal.aborted) return found;
    await pause(turn, PACE);
  }
}
