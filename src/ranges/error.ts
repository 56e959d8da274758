/** The kinds of {@linkcode DownloadError}. docs/ranges.md explains each. */
export type DownloadErrorCode =
  | "status"
  | "length_required"
  | "partial_required"
  | "encoded"
  | "invalid_range"
  | "incomplete"
  | "stalled"
  | "changed"
  | "not_the_file"
  | "checksum"
  | "too_large"
  | "exists"
  | "locked";

/**
 * `RangeSaver` or `download` could not save what was asked. Errors of the file
 * system are thrown as they are.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { download, DownloadError } from "@piecewise/http";
 *
 * const folder = await Deno.makeTempDir();
 * const fetch = () => Promise.resolve(new Response(null, { status: 404 }));
 * const error = await download("http://127.0.0.1/", `${folder}/a`, { fetch })
 *   .catch((error) => error);
 * assertEquals(error instanceof DownloadError && error.status, 404);
 * await Deno.remove(folder);
 * ```
 */
export class DownloadError extends Error {
  /** The kind of failure. Unlike the message, it never changes. */
  readonly code: DownloadErrorCode;
  /** The HTTP status, when the code is `"status"` or `"not_the_file"`. */
  readonly status: number | undefined;

  /** Makes an error with an optional `status` and `cause`. */
  constructor(
    code: DownloadErrorCode,
    message: string,
    options: { status?: number; cause?: unknown } = {},
  ) {
    super(message, options);
    this.name = "DownloadError";
    this.code = code;
    this.status = options.status;
  }
}

/** The error for a download with more bytes than `maxBytes`. */
export function tooLarge(maxBytes: number): DownloadError {
  return new DownloadError(
    "too_large",
    `The download is too large: maxBytes is ${maxBytes}`,
  );
}
