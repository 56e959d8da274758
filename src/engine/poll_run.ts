import { pause } from "../internal/retry.ts";
import type { Context } from "./options.ts";

const LONGEST_POLL_MS = 200;

/**
 * Repeats `look` while it finds the handler running for another call. Gives
 * `"running"` only if the client hangs up, or the `deadline` passes, first.
 */
export async function pollRun<T>(
  look: () => Promise<T | "running">,
  { request, store }: Context,
  deadline = Infinity,
): Promise<T | "running"> {
  const longestMs = store.longestPollMs ?? LONGEST_POLL_MS;
  for (let turn = 0;; turn++) {
    const found = await look();
    if (found !== "running" || Date.now() >= deadline) return found;
    if (request.signal.aborted) return found;
    await pause(turn, { firstMs: 2, longestMs });
  }
}
