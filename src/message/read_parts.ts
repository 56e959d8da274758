// Reads one level of parts out of a body that is in memory.
import { framingOf, mediaTypeOf } from "../multipart/headers/content_type.ts";
import { MultipartError, type MultipartErrorCode } from "../multipart/error.ts";
import { CharsetWatcher } from "../multipart/parse/charset_field.ts";
import { readHeaderBlock } from "../multipart/headers/header_block.ts";
import { Machine } from "../multipart/parse/machine.ts";
import type { Limits } from "../multipart/parse/options.ts";
import { concat } from "../internal/std.ts";
import { readHttp } from "./embedded.ts";
import { copyHeaders, linesOfBlock } from "./header_lines.ts";
import { type Fields, readEnclosed } from "./mail.ts";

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

/** Faults that leave no part to read, so that the body stays one piece. */
const WHOLE_FAULTS: MultipartErrorCode[] = [
  "invalid_boundary",
  "malformed_message",
];

/** One level of a tree. */
interface Level {
  parts: Fields[];
  /** The faults that were passed. There are none without `onDefect`. */
  defects: MultipartError[];
  /** The charset that the body declares for its parts. */
  charset?: string;
}

/** How a body holds parts, if it does. */
type Container = "multipart" | "http" | "mail" | undefined;

/** Tells that from the Content-Type. */
export function containerOf(contentType: string | null): Container {
  const type = mediaTypeOf(contentType);
  if (type.startsWith("multipart/")) return "multipart";
  if (type === "message/http" || type === "application/http") return "http";
  return type.startsWith("message/") ? "mail" : undefined;
}

/** The type that parts without one have, unless that is plain text. */
export function defaultTypeIn(contentType: string | null): string | undefined {
  // RFC 2046, section 5.1.5. Mailing lists send their digests so.
  const isDigest = mediaTypeOf(contentType) === "multipart/digest";
  return isDigest ? "message/rfc822" : undefined;
}

/**
 * Gives the parts of `body`, whose bytes they share. A fault names its place
 * in the tree: `placeOf()` gives the part numbers that lead to this body.
 */
export function readParts(
  contentType: string | null,
  body: Uint8Array,
  given: Limits,
  placeOf: () => number[],
): Level {
  const container = containerOf(contentType);
  const defects: MultipartError[] = [];
  const parts: Fields[] = [];
  if (!container || body.length === 0) return { parts, defects };
  let place: number[] | undefined;
  const locate = (fault: MultipartError): MultipartError => {
    place ??= placeOf();
    const isOfPart = container === "multipart" &&
      PART_FAULTS.includes(fault.code);
    return placed(fault, isOfPart ? [...place, parts.length + 1] : place);
  };
  const note = (fault: MultipartError): void =>
    void defects.push(locate(fault));
  const limits = given.onDefect ? { ...given, onDefect: note } : given;
  const type = mediaTypeOf(contentType);
  try {
    if (container === "http") {
      return { parts: [readHttp(body, limits)], defects };
    }
    if (container === "mail") {
      return { parts: [readEnclosed(body, type, limits)], defects };
    }
    const charset = readMultipart(contentType, body, limits, parts);
    return { parts, defects, charset };
  } catch (error) {
    if (!(error instanceof MultipartError)) throw error;
    if (!given.onDefect || !WHOLE_FAULTS.includes(error.code)) {
      throw locate(error);
    }
    note(error);
    return { parts, defects };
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

/** Fills `parts`, and gives the charset that the body declares for them. */
function readMultipart(
  contentType: string | null,
  body: Uint8Array,
  limits: Limits,
  parts: Fields[],
): string | undefined {
  const chunks: Uint8Array[] = [];
  let head: Uint8Array;
  let headers: Headers;
  const framing = framingOf(contentType, limits.strict);
  const charsets = new CharsetWatcher(framing);
  const machine = new Machine(framing, limits, {
    header(bytes, offset) {
      const block = readHeaderBlock(bytes, offset, limits.onDefect);
      head = bytes;
      headers = copyHeaders(linesOfBlock(block));
      charsets.header(block);
    },
    body(chunk, final) {
      charsets.body(chunk, final);
      if (chunk.length > 0) chunks.push(chunk);
      if (!final) return;
      const body = chunks.length === 1 ? chunks[0] : concat(chunks);
      parts.push({ head, headers, body });
      chunks.length = 0;
    },
  });
  machine.write(body);
  machine.end();
  return charsets.charset;
}
