// Where in the file a response's body belongs, judged by its status and headers.
import { codingsOf } from "../internal/http.ts";
import {
  type ContentRange,
  parseContentRange,
} from "../multipart/headers/content_range.ts";
import { framingOf, mediaTypeOf } from "../multipart/headers/content_type.ts";
import type { Framing } from "../multipart/parse/options.ts";
import { STATUS_TEXT } from "../internal/std.ts";
import { DownloadError } from "./error.ts";

/** The shape of a body. `total` is the length of the whole entity, if known. */
export type Layout =
  | { kind: "nothing" | "whole"; total: number | undefined }
  | ({ kind: "range" } & ContentRange)
  | { kind: "multipart"; total?: undefined; framing: Framing };

type Head = Pick<Response, "status" | "headers">;

/**
 * Throws a `DownloadError` for a failure, or for headers that cannot be true.
 * With `isRaw`, the body is known to have kept its coding.
 */
export function layoutOf({ status, headers }: Head, isRaw = false): Layout {
  const contentRange = headers.get("content-range");
  if (status === 204 || status === 304) {
    return { kind: "nothing", total: undefined };
  }
  if (status === 416) {
    const total = /\*\s*\/\s*(\d+)$/.exec(contentRange ?? "")?.[1];
    return { kind: "nothing", total: toLength(total) };
  }
  if (status !== 200 && status !== 203 && status !== 206) {
    throw statusError(status);
  }

  // `fetch` keeps the compressed length of a body that it decodes.
  const length = !isRaw && codingsOf(headers).length > 0
    ? undefined
    : toLength(headers.get("content-length"));
  const contentType = headers.get("content-type");
  const multipart = /^multipart\/(x-)?byteranges$/.test(
    mediaTypeOf(contentType),
  );
  if (status === 206 && multipart && contentRange === null) {
    return { kind: "multipart", framing: readFraming(contentType) };
  }
  if (status !== 206 && contentRange === null) {
    return { kind: "whole", total: length };
  }

  const range = readRange(contentRange);
  // Some servers send a slice as 200, and some echo the range but send it all.
  const size = range.last - range.first + 1;
  if (
    status !== 206 && range.total !== undefined &&
    (length ?? size) === range.total
  ) {
    return { kind: "whole", total: range.total };
  }
  if (length !== undefined && length > size) throw longerThan(size);
  return { kind: "range", ...range };
}

/** Reads a Content-Range that must be there, and must count bytes. */
export function readRange(value: string | null): ContentRange {
  const fail = (problem: string): Error => invalidRange(problem);
  const range = value === null ? undefined : parseContentRange(value, fail);
  if (!range) throw fail("it has no Content-Range in bytes");
  return range;
}

/** The error for a response that does not say, or mistakes, where it belongs. */
export function invalidRange(problem: string, cause?: unknown): DownloadError {
  const message = `Cannot save the response: ${problem}`;
  return new DownloadError("invalid_range", message, { cause });
}

/** The error for a body with more bytes than it announced. */
export function longerThan(size: number): DownloadError {
  return invalidRange(`its body is longer than the ${size} bytes it announced`);
}

/** The error for a body with fewer bytes than it announced. */
export function shortBody(received: number, size: number): DownloadError {
  const message = `The body ended after ${received} of ${size} bytes`;
  return new DownloadError("incomplete", message);
}

/** The error for a status that brings no content of the file. */
export function statusError(status: number): DownloadError {
  const message = `The server answered ${status} ${STATUS_TEXT[status] ?? ""}`;
  return new DownloadError("status", message.trimEnd(), { status });
}

/** The error for a range whose offsets count compressed bytes. */
export function encodedError(coding: string, advice: string): DownloadError {
  return new DownloadError(
    "encoded",
    `Cannot save the response: it has Content-Encoding ${coding}, ${advice}`,
  );
}

function readFraming(contentType: string | null): Framing {
  try {
    return framingOf(contentType, false);
  } catch (error) {
    throw invalidRange((error as Error).message, error);
  }
}

function toLength(text: string | null | undefined): number | undefined {
  return /^\d{1,15}$/.test(text ?? "") ? Number(text) : undefined;
}
