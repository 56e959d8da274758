// Reads the body of one call, and cuts off a sender that has stalled.
import { startWatchdog } from "../../internal/time.ts";
import { SplitError } from "../error.ts";
import type { SplitLimits } from "../store/contract.ts";
import { readChunks } from "./chunk_reader.ts";

/** A transfer may idle for a day, but no connection may. */
const LONGEST_STALL_MS = 300_000;

/**
 * Passes each chunk to `take`, and awaits it. `take` must copy what it keeps.
 * `problem` words a body that breaks off. Throws a 400 for that, and a 408 for a stall.
 * If `cut` gives an error first, it stops reading and throws that.
 */
export async function readBody(
  body: ReadableStream<Uint8Array> | null,
  { idleTimeoutMs }: SplitLimits,
  problem: string,
  take: (chunk: Uint8Array) => void | Promise<void>,
  cut?: Promise<Error>,
): Promise<void> {
  if (!body) return;
  const reader = readChunks(body);
  const stallMs = Math.min(idleTimeoutMs, LONGEST_STALL_MS);
  let reason: Error | undefined;
  const stop = (error: Error): void => {
    reason ??= error;
    reader.cancel();
  };
  const watchdog = startWatchdog(
    stallMs,
    () =>
      stop(
        new SplitError(
          `The body stalled for ${stallMs} ms: idleTimeoutMs is ${idleTimeoutMs}`,
          { status: 408 },
        ),
      ),
  );
  cut?.then(stop);
  const brokeOff = (): never => {
    throw reason ?? new SplitError(problem, { status: 400 });
  };
  try {
    while (true) {
      const value = await reader.read().catch(brokeOff);
      if (reason) throw reason;
      if (!value) return;
      watchdog.feed();
      await take(value);
    }
  } catch (error) {
    reader.cancel();
    throw error;
  } finally {
    watchdog.stop();
  }
}
