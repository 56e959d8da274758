/** The kinds of {@linkcode MultipartError}. docs/multipart.md explains each. */
export type MultipartErrorCode =
  | "not_multipart"
  | "invalid_boundary"
  | "truncated_preamble"
  | "truncated_delimiter"
  | "truncated_header"
  | "truncated_body"
  | "malformed_delimiter"
  | "malformed_header"
  | "malformed_message"
  | "orphan_continuation"
  | "bare_line_feed"
  | "epilogue"
  | "invalid_content_range"
  | "wrong_part_length"
  | "preamble_too_large"
  | "header_too_large"
  | "too_many_parts"
  | "part_too_large"
  | "body_too_large"
  | "too_deep"
  | "unknown_charset"
  | "unknown_transfer_encoding"
  | "invalid_base64"
  | "unknown_content_encoding"
  | "invalid_content_encoding"
  | "boundary_in_part";

/**
 * A multipart body is malformed, cut short, or past a limit.
 *
 * @example
 * ```ts
 * import { assertEquals, assertRejects } from "@std/assert";
 * import { MultipartError, parseMultipart } from "@piecewise/http";
 *
 * const response = new Response("--b\r\n\r\ncut sh", {
 *   headers: { "content-type": "multipart/mixed; boundary=b" },
 * });
 * const read = () => Array.fromAsync(parseMultipart(response));
 * const error = await assertRejects(read, MultipartError) as MultipartError;
 * assertEquals([error.code, error.offset], ["truncated_body", 13]);
 * ```
 */
export class MultipartError extends Error {
  /** The kind of fault. Unlike the message, it never changes. */
  readonly code: MultipartErrorCode;
  /** Where the fault is, in bytes from the start of its multipart body. */
  readonly offset: number;

  /** Makes an error. */
  constructor(
    code: MultipartErrorCode,
    message: string,
    offset = 0,
    options?: ErrorOptions,
  ) {
    super(message, options);
    this.name = "MultipartError";
    this.code = code;
    this.offset = offset;
  }
}

/** The error for a fault that the parser found at `offset`. */
export function parseError(
  code: MultipartErrorCode,
  problem: string,
  offset: number,
): MultipartError {
  const message = `Cannot parse multipart body at byte ${offset}: ${problem}`;
  return new MultipartError(code, message, offset);
}
