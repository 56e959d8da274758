// The faults that each protocol words in its own way.
import { SplitError } from "../engine/error.ts";
import type { UnfinishedUpload } from "./state.ts";

/** What is wrong, where a status alone does not say it. */
export type Fault =
  | "version"
  | "offset"
  | "length"
  | "pastLength"
  | "completed"
  | "checksum";

/** A call that the protocol turns down. */
export class UploadRefusal extends SplitError {
  fault?: Fault;
  /** Where the upload stands. */
  upload?: Pick<UnfinishedUpload, "offset">;
  /** What the store holds, if the upload still takes bytes. */
  held?: { bytes: number; expiresAt: number };
  /** The offset that the call gave. */
  provided?: number;

  constructor(
    status: number,
    message: string,
    details: Pick<UploadRefusal, "fault" | "upload" | "provided"> = {},
  ) {
    super(message, { status });
    Object.assign(this, details);
  }
}

/** The refusal for an upload that is not there. */
export function unknownUpload(): UploadRefusal {
  return new UploadRefusal(
    404,
    "The upload is unknown: it has expired, was cancelled, or is another owner's. " +
      "If it is new, its URL may have reached another path than the one that created it: " +
      "set the option publicUrl, or the gateway's --public-url",
  );
}

/** The refusal for an append at the wrong offset. */
export function wrongOffset(
  upload: NonNullable<UploadRefusal["upload"]>,
  provided: number,
): UploadRefusal {
  const message =
    `Upload-Offset is ${provided}, but the upload is at ${upload.offset}`;
  return new UploadRefusal(409, message, { fault: "offset", upload, provided });
}

/**
 * The status of a failed HEAD. tus-js-client takes any but 423 for a lost upload,
 * and would send it all again, to a handler that may have had it already.
 */
export function statusOfFailedHead(error: SplitError): number {
  const status = error.status!;
  return status >= 500 ? 423 : status;
}

/** The headers that either protocol gives a refusal. */
export function refusalHeaders(
  error: SplitError,
): Record<string, string | number | undefined> {
  return {
    "cache-control": "no-store",
    "upload-offset": (error as UploadRefusal).upload?.offset,
    "retry-after": error.status === 503 ? 1 : undefined,
    allow: error.status === 405
      ? "HEAD, GET, PATCH, DELETE, OPTIONS"
      : undefined,
  };
}
