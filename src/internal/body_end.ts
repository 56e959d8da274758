// Tells the true end of a request's body from a false one. Over HTTP/2,
// `Deno.serve` ends a body without an error when the client cancels its stream.
import { declaredBytes } from "./http.ts";

/** What is needed of a request. A `Response` has no signal. */
export interface Framed {
  headers: Headers;
  signal?: AbortSignal;
}

/** Deno aborts the signal some turns of its event loop later: 16 was the most seen. */
const TURNS_UNTIL_ABORT = 100;

/** A user's test that fakes timers later must not hold up a body. */
const { setImmediate } = globalThis;

/**
 * Gives the signal that tells of a cut, where the headers cannot. Deno aborts a
 * signal only if it was asked for before the cut, so call this before any wait.
 */
export function signalOfCut(request: Framed): AbortSignal | undefined {
  const { headers } = request;
  const isFramed = declaredBytes(headers) !== undefined ||
    headers.has("transfer-encoding");
  // Asking for the signal makes Deno print a notice, so it is left alone if possible.
  return isFramed || !globalThis.Deno ? undefined : request.signal;
}

/** Whether a body that has ended after `bytes`, and without an error, was cut short. */
export async function wasCutShort(
  request: Framed,
  bytes: number,
): Promise<boolean> {
  const signal = signalOfCut(request);
  if (!signal) return bytes < (declaredBytes(request.headers) ?? 0);
  for (let turn = 0; turn < TURNS_UNTIL_ABORT && !signal.aborted; turn++) {
    await new Promise((resolve) => setImmediate(resolve));
  }
  return signal.aborted;
}
