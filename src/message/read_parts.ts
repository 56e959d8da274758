// Reads one level of parts out of a body that is in memory.
import { toByteString } from "../internal/byte_string.ts";
import { charsetOf, decoderFor } from "../multipart/charset.ts";
import { framingOf, mediaTypeOf } from "../multipart/content_type.ts";
import { MultipartError, type MultipartErrorCode } from "../multipart/error.ts";
import { readHeaderBlock } from "../multipart/header_block.ts";
import { Machine } from "../multipart/machine.ts";
import type { Limits } from "../multipart/options.ts";
import { parseParameters } from "../multipart/parameters.ts";
import { concat } from "../internal/std.ts";
import { readHttp } from "./embedded.ts";
import { copyHeaders, linesOfBlock } from "./header_lines.ts";
import { type Fields, type Headed, readEnclosed } from "./mail.ts";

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
  /** The charset that a form names for its fields. */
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
  const parts: Headed[] = [];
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
    readMultipart(contentType, body, limits, parts);
  } catch (error) {
    if (!(error instanceof MultipartError)) throw error;
    if (!given.onDefect || !WHOLE_FAULTS.includes(error.code)) {
      throw locate(error);
    }
    note(error);
  }
  const charset = type === "multipart/form-data"
    ? charsetField(parts) ?? charsetOf(contentType)
    : undefined;
  return { parts, defects, charset };
}

/** Browsers fill a hidden field `_charset_` with the charset of the form. */
function charsetField(parts: Headed[]): string | undefined {
  const field = parts.find(({ headers }) =>
    parseParameters(headers.get("content-disposition") ?? "")
      .parameters.get("name") === "_charset_"
  );
  return field &&
    decoderFor(toByteString(field.body.subarray(0, 64)))?.encoding;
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
  parts: Headed[],
): void {
  const chunks: Uint8Array[] = [];
  let head: Uint8Array;
  let headers: Headers;
  const machine = new Machine(framingOf(contentType, limits.strict), limits, {
    header(bytes, offset) {
      head = bytes.subarray(0, soundLength(bytes, offset, limits));
      headers = copyHeaders(linesOfBlock(readHeaderBlock(head, offset)));
      if (head.length < bytes.length) {
        chunks.push(strayText(bytes, head.length));
      }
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

/** With `onDefect`, a part's header ends at its first line that is no header. */
function soundLength(head: Uint8Array, offset: number, limits: Limits): number {
  try {
    if (limits.onDefect) readHeaderBlock(head, offset);
    return head.length;
  } catch (error) {
    if (!(error instanceof MultipartError)) throw error;
    limits.onDefect!(error);
    return error.offset - offset;
  }
}

/** The content in `head`. Unless it is blank, its last line end is a delimiter's. */
function strayText(head: Uint8Array, from: number): Uint8Array {
  const lineEnd = /(?<!\n|\n\r)\r?\n$/.exec(toByteString(head.subarray(-3)));
  return head.subarray(from, head.length - (lineEnd?.[0].length ?? 0));
}
