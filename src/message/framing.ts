// Sees that parts, once written into a body, are read back as they are.
import { guardPart, randomBoundary } from "../multipart/encode/boundary.ts";
import { fromByteString } from "../internal/byte_string.ts";
import { parseContentRange } from "../multipart/headers/content_range.ts";
import { framingOf } from "../multipart/headers/content_type.ts";
import { MultipartError } from "../multipart/error.ts";
import {
  formatParameter,
  parseParameters,
} from "../multipart/headers/parameters.ts";
import { continues } from "../multipart/parse/scan.ts";
import { containerOf } from "./read_parts.ts";
import type { StartLine } from "./start_line.ts";

/** What framing needs to know of a part. */
interface Framed {
  readonly start: StartLine | undefined;
  readonly headers: Headers;
  readonly size: number;
  /** The header and the body. */
  pieces(): Uint8Array[];
}

/** A Content-Type that is fit for some parts. */
export interface Frame {
  contentType: string;
  /** The boundary, if the type is multipart. */
  boundary?: string;
  /** Whether we made the boundary, and so may replace it. */
  isAutomatic?: boolean;
}

/** `contentType` with its boundary set to `boundary`. */
export function withBoundary(contentType: string, boundary: string): string {
  const { type, parameters } = parseParameters(contentType);
  const all = [...parameters.set("boundary", boundary)];
  return type + all.map((pair) => formatParameter(...pair)).join("");
}

/** The boundary that a Content-Type names, unchecked. */
export function boundaryOf(contentType: string | null): string | undefined {
  return parseParameters(contentType ?? "").parameters.get("boundary") ||
    undefined;
}

/**
 * Gives the frame in which `contentType` holds `parts`, or throws. `previous`
 * tells whether its boundary is one of ours.
 */
export function frameFor(
  contentType: string,
  parts: Framed[],
  previous: Frame | undefined,
): Frame {
  const container = containerOf(contentType);
  for (const part of parts) checkKind(part, container === "http");
  if (container !== "multipart") {
    if (parts.length <= 1) return { contentType };
    throw new TypeError(
      `Cannot put ${parts.length} parts in ${contentType}, which holds one`,
    );
  }
  const given = boundaryOf(contentType);
  const isAutomatic = given === undefined ||
    (given === previous?.boundary && previous.isAutomatic);
  if (isAutomatic && (!given || parts.some(containing(given)))) {
    contentType = withBoundary(contentType, randomBoundary());
  }
  const { boundary, subtype } = framingOf(contentType, false);
  for (const part of parts) {
    if (subtype === "byteranges") checkRange(part);
    if (isAutomatic) continue;
    guardPart(boundary, "Cannot add the part: it", part.pieces());
  }
  return { contentType, boundary, isAutomatic };
}

/** Our boundaries have no line end, so none can lie across two pieces. */
function containing(boundary: string): (part: Framed) => boolean {
  const needle = fromByteString(boundary);
  const isIn = (piece: Uint8Array): boolean => {
    const last = piece.length - needle.length;
    for (let at = 0; at <= last; at++) {
      if (piece[at] === needle[0] && continues(piece, at, needle)) return true;
    }
    return false;
  };
  return (part) => part.pieces().some(isIn);
}

function checkKind({ start }: Framed, holdsHttp: boolean): void {
  if (holdsHttp === (start !== undefined)) return;
  throw new TypeError(
    holdsHttp
      ? "The part of an HTTP container must be a RequestMessage or a ResponseMessage"
      : "Cannot add a request or response here, as its first line would be " +
        "lost: put it in a Message of type application/http, and add that",
  );
}

function checkRange({ headers, size }: Framed): void {
  const value = headers.get("content-range");
  const range = value === null ? undefined : parseContentRange(
    value,
    (problem) =>
      new MultipartError(
        "invalid_content_range",
        `Cannot add the part: ${problem}`,
      ),
  );
  if (!range || range.last - range.first + 1 === size) return;
  throw new MultipartError(
    "wrong_part_length",
    `Cannot add the part: it has ${size} bytes, and Content-Range is ${value}`,
  );
}
