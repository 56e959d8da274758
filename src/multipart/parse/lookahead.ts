// Guesses at what a line is, for the places where senders break the rules. Each
// gives `undefined` if only more input can tell.
import { toByteString } from "../../internal/byte_string.ts";
import { CR, DASH, LF } from "./delimiter.ts";
import { TOKEN } from "../headers/header_block.ts";

/** Most bytes that a guess looks at. */
export const GUESS_LENGTH = 256;

const HEADER_LINE = new RegExp(`^(?:${TOKEN}[ \\t]*:|\\r?\\n)`);
const UNFINISHED_NAME = new RegExp(`^(?:${TOKEN}[ \\t]*|\\r)?$`);
const LATE_RANGE = /^(?:\r?\n|content-[^\n]*\n)*?content-range[ \t]*:/i;
const FRAME_HEADER = /^content-(?:type *: *(?:image|video)\/|length *:)/i;

function ahead(bytes: Uint8Array, at: number): string {
  return toByteString(bytes.subarray(at, at + GUESS_LENGTH));
}

/** Whether the line at `at` is a field, or the blank line that ends a header. */
export function isHeaderLine(
  bytes: Uint8Array,
  at: number,
): boolean | undefined {
  const text = ahead(bytes, at);
  if (HEADER_LINE.test(text)) return true;
  const mayGrow = text.length < GUESS_LENGTH && UNFINISHED_NAME.test(text);
  return mayGrow ? undefined : false;
}

/** Whether a part may start at `at`: with a header, or with the next delimiter. */
export function opensPart(bytes: Uint8Array, at: number): boolean | undefined {
  return bytes[at] === DASH || isHeaderLine(bytes, at);
}

/** Whether a Content-Range follows the blank line that seemed to end a header. */
export function isLateRange(
  bytes: Uint8Array,
  at: number,
  atEnd: boolean,
): boolean | undefined {
  if (bytes[at] !== CR && bytes[at] !== LF && !isC(bytes[at])) return false;
  const text = ahead(bytes, at);
  if (LATE_RANGE.test(text)) return true;
  return atEnd || text.length === GUESS_LENGTH ? false : undefined;
}

/** Whether the line at `at` starts the header of a camera's frame. */
export function isFrameHeader(
  bytes: Uint8Array,
  at: number,
): boolean | undefined {
  if (!isC(bytes[at])) return false;
  const text = ahead(bytes, at);
  if (FRAME_HEADER.test(text)) return true;
  return text.includes("\n") || text.length === GUESS_LENGTH
    ? false
    : undefined;
}

function isC(byte: number): boolean {
  return (byte | 0x20) === 0x63;
}
