// What a refusal by S3 means.
import { BucketFailure } from "../repeat.ts";

/** S3 itself has no quota. Ceph and MinIO report theirs by these codes, or by 507. */
const FULL = /Quota|StorageFull/;
const BUSY = /SlowDown|Throttl|TooManyRequests|RequestLimitExceeded/;
/** These codes come with a status of 400 or 403, yet a repeat may succeed. */
const TEMPORARY =
  /^(RequestTimeout|IncompleteBody|ClientDisconnect|BadDigest|XAmzContentSHA256Mismatch|RequestTimeTooSkewed|ExpiredRequest)$/;

/** The codes for a key that has run out. */
export const EXPIRED_KEY = /^(ExpiredToken|TokenRefreshRequired)/;
/** The codes for a key that may have run out or been replaced. Services differ in which they use. */
export const REFUSED_KEY =
  /^(ExpiredToken|TokenRefreshRequired|InvalidToken|InvalidAccessKeyId|SignatureDoesNotMatch|Unauthorized|AccessDenied)/;

/** Gives only the code of an error reply, since the XML may repeat the key's id and token. */
export function codeOf(body: Uint8Array): string {
  const xml = new TextDecoder().decode(body.subarray(0, 4096));
  return /<Code>([A-Za-z0-9.]{1,60})<\/Code>/.exec(xml)?.[1] ?? "";
}

/** Says whether, and how soon, a refused call is worth another try. */
export function classifyFailure(status: number, code: string): BucketFailure {
  const reason = `${status} ${code}`.trim();
  if (status === 507 || FULL.test(code)) {
    return new BucketFailure("full", reason);
  }
  if (status === 429 || status === 503 || BUSY.test(code)) {
    return new BucketFailure("busy", reason);
  }
  // 409 means that another write to the same key was under way.
  const isTemporary = status === 408 || status === 409 ||
    (status >= 500 && status !== 501) ||
    TEMPORARY.test(code);
  return new BucketFailure(isTemporary ? "temporary" : "permanent", reason);
}
