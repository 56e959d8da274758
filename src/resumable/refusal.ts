// The faults that each protocol words in its own way.
import { SplitError } from "../engine/error.ts";
import type { Finished, Unfinished } from "./state.ts";

/** What is wrong, where a status alone does not say it. */
export type Fault =
  | "version"
  | "offset"
  | "length"
  | "pastLength"
  | "completed"
  | "checksum";

/** A request that the protocol turns down. */
export class Refusal extends SplitError {
  fault?: Fault;
  /** Where the upload stands. */
  upload?: Pick<Unfinished, "offset">;
  /** When the upload expires, if it still takes bytes. */
  expiresAt?: number;
  /** The offset that the request gave. */
  provided?: number;

  constructor(
    status: number,
    message: string,
    details: Pick<Refusal, "fault" | "upload" | "provided"> = {},
  ) {
    super(message, { status });
    Object.assign(this, details);
  }
}

/** For an upload that is not there. */
export function unknownUpload(): Refusal {
  return new Refusal(
    404,
    "The upload is unknown: it has expired, was cancelled, or is another owner's",
  );
}

/** For an append at the wrong place. */
export function wrongOffset(
  upload: NonNullable<Refusal["upload"]>,
  provided: number,
): Refusal {
  const message =
    `Upload-Offset is ${provided}, but the upload is at ${upload.offset}`;
  return new Refusal(409, message, { fault: "offset", upload, provided });
}

/**
 * The status of a failed HEAD. tus-js-client takes any but 423 for a lost upload,
 * and would send it all again, to a handler that may have had it already.
 */
export function patientStatus(error: SplitError): number {
  const status = error.status!;
  return status >= 500 ? 423 : status;
}

/** The headers that either protocol gives a refusal. */
export function refusalHeaders(
  error: SplitError,
): Record<string, string | number | undefined> {
  return {
    "cache-control": "no-store",
    "upload-offset": (error as Refusal).upload?.offset,
    "retry-after": error.status === 503 ? 1 : undefined,
    allow: error.status === 405
      ? "HEAD, GET, PATCH, DELETE, OPTIONS"
      : undefined,
  };
}

/**
 * The offset to tell a client that takes a full one for success. If the handler
 * failed, the last byte is held back, and sending it again fetches that answer.
 */
export function lastByteOffset({ length, hasSucceeded }: Finished): number {
  return hasSucceeded ? length : Math.max(length - 1, 0);
}
