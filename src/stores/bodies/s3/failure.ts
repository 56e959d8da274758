// What a refusal by S3 means.

/** A failure that is `passing` is worth another attempt. */
export interface Verdict {
  kind: "missing" | "full" | "passing" | "lasting";
  reason: string;
}

/** S3 itself has no quota. These are Ceph's and MinIO's, beside 507. */
const FULL = /Quota|StorageFull/;
/** These come with a status of 400 or 409, and still ask for a repeat. */
const PASSING =
  /^(RequestTimeout|IncompleteBody|OperationAborted|ConditionalRequestConflict|XAmzContentSHA256Mismatch)$/;

/** Shows only the error's code: the rest of the XML may repeat the key's id and token. */
export function judge(status: number, body: Uint8Array): Verdict {
  const xml = new TextDecoder().decode(body.subarray(0, 4096));
  const code = /<Code>([A-Za-z0-9.]{1,60})<\/Code>/.exec(xml)?.[1] ?? "";
  const reason = `${status} ${code}`.trim();
  if (code === "NoSuchKey") return { kind: "missing", reason };
  if (status === 507 || FULL.test(code)) return { kind: "full", reason };
  const isPassing = [408, 429].includes(status) ||
    (status >= 500 && status !== 501) || PASSING.test(code);
  return { kind: isPassing ? "passing" : "lasting", reason };
}
