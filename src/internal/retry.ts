// When to try an HTTP call again, and how long to wait first.
import { parseHttpDate } from "./http.ts";
import { delay } from "./std.ts";

/** Waits that double from `firstMs` up to `longestMs`. */
export interface Pace {
  firstMs: number;
  longestMs: number;
}

const RETRY_PACE: Pace = { firstMs: 200, longestMs: 10_000 };
const LONGEST_RETRY_AFTER_MS = 300_000;

/** Whether a gateway sends `status` when it cannot reach its backend. */
export function isGatewayFailure(status: number): boolean {
  // 520 to 524 are Cloudflare's.
  return (status >= 502 && status <= 504) || (status >= 520 && status <= 524);
}

/** Waits before try number `turn` of a loop, counted from 0. */
export function pause(
  turn: number,
  { firstMs, longestMs }: Pace,
  signal?: AbortSignal,
): Promise<void> {
  const ceiling = Math.min(firstMs * 2 ** turn, longestMs);
  // Jitter keeps calls that failed together from returning together.
  return delay(ceiling * (0.5 + Math.random() / 2), { signal });
}

/**
 * Waits before retry number `attempt`, counted from 0. Resolves to false, at
 * once, if `Retry-After` asks for more than five minutes.
 */
export async function backOff(
  attempt: number,
  retryAfter: string | null | undefined,
  signal?: AbortSignal,
  pace: Pace = RETRY_PACE,
): Promise<boolean> {
  const asked = parseRetryAfter(retryAfter ?? "");
  if (asked > LONGEST_RETRY_AFTER_MS) return false;
  if (asked > 0) await delay(asked, { signal });
  await pause(attempt, pace, signal);
  return true;
}

function parseRetryAfter(value: string): number {
  // Some servers send an ISO date or a zone other than GMT. Any date with a zone is accepted.
  const hasZone = /:\d\d(\.\d+)? ?(Z|UTC|GMT|(GMT)?[+-]\d\d:?\d\d)$/i.test(
    value,
  );
  const ms = /^\d+(\.\d+)?$/.test(value)
    ? Number(value) * 1000
    : (parseHttpDate(value) || (hasZone ? Date.parse(value) : NaN)) -
      Date.now();
  return ms > 0 ? ms : 0;
}
