// When to try an HTTP call again, and how long to wait first.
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
  const ms = /^\d+(\.\d+)?$/.test(value)
    ? Number(value) * 1000
    : Date.parse(value) - Date.now();
  return ms > 0 ? ms : 0;
}
