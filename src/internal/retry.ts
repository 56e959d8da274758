// When to try an HTTP call again, and how long to wait first.
import { parseHttpDate } from "./http.ts";
import { delay } from "./std.ts";

const FIRST_WAIT_MS = 200;
const LONGEST_WAIT_MS = 10_000;
const LONGEST_RETRY_AFTER_MS = 300_000;

/** Whether a gateway sends `status` when it cannot reach its backend. */
export function isGatewayFailure(status: number): boolean {
  // 520 to 524 are Cloudflare's.
  return (status >= 502 && status <= 504) || (status >= 520 && status <= 524);
}

/**
 * Waits before retry number `attempt`, counted from 0. Resolves to false, at
 * once, if `Retry-After` asks for more than five minutes.
 */
export async function backOff(
  attempt: number,
  retryAfter: string | null | undefined,
  signal: AbortSignal,
): Promise<boolean> {
  const asked = parseRetryAfter(retryAfter ?? "");
  if (asked > LONGEST_RETRY_AFTER_MS) return false;
  const ceiling = Math.min(FIRST_WAIT_MS * 2 ** attempt, LONGEST_WAIT_MS);
  // Jitter keeps calls that failed together from returning together.
  await delay(asked + ceiling * (0.5 + Math.random() / 2), { signal });
  return true;
}

function parseRetryAfter(value: string): number {
  // Some servers send an ISO date, or another zone. With a zone, it is clear.
  const hasZone = /:\d\d(\.\d+)? ?(Z|UTC|GMT|(GMT)?[+-]\d\d:?\d\d)$/i.test(
    value,
  );
  const ms = /^\d+(\.\d+)?$/.test(value)
    ? Number(value) * 1000
    : (parseHttpDate(value) || (hasZone ? Date.parse(value) : NaN)) -
      Date.now();
  return ms > 0 ? ms : 0;
}
