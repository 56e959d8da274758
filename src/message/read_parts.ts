// Reads one level of parts out of a body that is in memory.
import { framingOf, mediaTypeOf } from "../multipart/content_type.ts";
import { MultipartError, type MultipartErrorCode } from "../multipart/error.ts";
import { readHeaderBlock, toHeaders } from "../multipart/header_block.ts";
import { Machine } from "../multipart/machine.ts";
import type { Limits } from "../multipart/options.ts";
import { concat } from "../internal/std.ts";
import { type Fields, readHttp, readMail } from "./embedded.ts";

/** Faults of the part being read, and not of the body around it. */
const PART_FAULTS: MultipartErrorCode[] = [
  "truncated_header",
  "truncated_body",
  "malformed_header",
  "orphan_continuation",
  "invalid_content_range",
  "wrong_part_length",
  "header_too_large",
  "part_too_large",
];

/** How a body holds parts, if it does. */
type Container = "multipart" | "http" | "mail" | undefined;

/** Tells that from the Content-Type. */
export function containerOf(contentType: string | null): Container {
  const type = mediaTypeOf(contentType);
  if (type.startsWith("multipart/")) return "multipart";
  if (type === "message/http" || type === "application/http") return "http";
  return type.startsWith("message/") ? "mail" : undefined;
}

/**
 * Gives the parts of `body`, whose bytes they share. An error names its place
 * in the tree: `placeOf()` gives the part numbers that lead to this body.
 */
export function readParts(
  contentType: string | null,
  body: Uint8Array,
  limits: Limits,
  placeOf: () => number[],
): Fields[] {
  const container = containerOf(contentType);
  if (!container || body.length === 0) return [];
  const parts: Fields[] = [];
  try {
    if (container === "http") return [readHttp(body, limits)];
    if (container === "mail") return [readMail(body, limits)];
    readMultipart(contentType, body, limits, parts);
    return parts;
  } catch (error) {
    if (!(error instanceof MultipartError)) throw error;
    const isOfPart = container === "multipart" &&
      PART_FAULTS.includes(error.code);
    throw placed(error, [...placeOf(), ...isOfPart ? [parts.length + 1] : []]);
  }
}

/** `error`, with the part numbers in `place` added to its message. */
export function placed(error: MultipartError, place: number[]): MultipartError {
  const where = place.length > 0
    ? `part ${place.join(".")}`
    : "the top message";
  const { code, message, offset } = error;
  return new MultipartError(code, `${message} (in ${where})`, offset);
}

function readMultipart(
  contentType: string | null,
  body: Uint8Array,
  limits: Limits,
  parts: Fields[],
): void {
  const chunks: Uint8Array[] = [];
  let head: Uint8Array;
  let headers: Headers;
  const machine = new Machine(framingOf(contentType, limits.strict), limits, {
    header(bytes, offset) {
      head = bytes;
      headers = toHeaders(readHeaderBlock(bytes, offset));
    },
    body(chunk, final) {
      if (chunk.length > 0) chunks.push(chunk);
      if (!final) return;
      const body = chunks.length === 1 ? chunks[0] : concat(chunks);
      parts.push({ head, headers, body });
      chunks.length = 0;
    },
  });
  machine.write(body);
  machine.end();
}
