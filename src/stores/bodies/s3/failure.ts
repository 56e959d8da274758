// What a refusal by S3 means.

/** Why a call to S3 failed. Only a `temporary` failure is worth another try. */
export interface S3Failure {
  kind: "missing" | "full" | "temporary" | "permanent";
  reason: string;
}

/** S3 itself has no quota. Ceph and MinIO report theirs by these codes, or by 507. */
const FULL = /Quota|StorageFull/;
/** These codes come with a status of 400 or 409, yet a repeat may succeed. */
const TEMPORARY =
  /^(RequestTimeout|IncompleteBody|OperationAborted|ConditionalRequestConflict|XAmzContentSHA256Mismatch)$/;

/** Reads an error reply. It keeps only the code, since the XML may repeat the key's id and token. */
export function classifyFailure(status: number, body: Uint8Array): S3Failure {
  const xml = new TextDecoder().decode(body.subarray(0, 4096));
  const code = /<Code>([A-Za-z0-9.]{1,60})<\/Code>/.exec(xml)?.[1] ?? "";
  const reason = `${status} ${code}`.trim();
  if (code === "NoSuchKey") return { kind: "missing", reason };
  if (status === 507 || FULL.test(code)) return { kind: "full", reason };
  const isTemporary = [408, 429].includes(status) ||
    (status >= 500 && status !== 501) || TEMPORARY.test(code);
  return { kind: isTemporary ? "temporary" : "permanent", reason };
}
