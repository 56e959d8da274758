// A header and a body, as mail has them, and as they are found when damaged.
import { toByteString } from "../internal/byte_string.ts";
import { show } from "../internal/check_option.ts";
import { CR, LF } from "../multipart/parse/delimiter.ts";
import { MultipartError } from "../multipart/error.ts";
import {
  isHeaderName,
  readHeaderBlock,
} from "../multipart/headers/header_block.ts";
import type { Limits } from "../multipart/parse/options.ts";
import { copyHeaders, linesOfBlock } from "./header_lines.ts";
import type { StartLine } from "./start_line.ts";

/** What a message is made of. */
export interface Fields {
  start?: StartLine;
  headers?: HeadersInit;
  body: Uint8Array;
  /** The header as it was read, whose order and spelling `Headers` loses. */
  head?: Uint8Array;
}

/** A message whose headers have been read. */
export type Headed = Fields & { headers: Headers };

/** RFC 5322's longest line. */
const LONGEST_LINE = 998;

/** The index after the line that starts at `at`. */
export function nextLine(bytes: Uint8Array, at: number): number {
  return bytes.indexOf(LF, at) + 1 || bytes.length;
}

/** The start of the line at `at`, as a byte string. */
export function lineAt(bytes: Uint8Array, at: number): string {
  const start = bytes.subarray(at, at + LONGEST_LINE);
  return toByteString(start.subarray(0, nextLine(start, 0)));
}

/** Whether a line starts a header. A delimiter may hold a colon too. */
export function isField(line: string): boolean {
  const name = /^(?!--)([^\s:]+)[ \t]*:/.exec(line)?.[1];
  return name !== undefined && isHeaderName(name);
}

/** Reads headers and a body. The blank line may be missing if the body is. */
export function readMail(
  bytes: Uint8Array,
  { maxHeaderSize, onDefect }: Limits,
  from = 0,
): Headed {
  let end = from;
  for (let isBlank = false; !isBlank && end < bytes.length;) {
    isBlank = bytes[bytes[end] === CR ? end + 1 : end] === LF;
    const line = lineAt(bytes, end);
    const isFolded = end > from && /^[ \t]/.test(line);
    if (!isBlank && !isFolded && !isField(line) && line !== "\r") {
      // Scripts that print a mail by hand forget the blank line.
      const text = show(line.slice(0, 60).trimEnd());
      const defect = new MultipartError(
        /^[ \t]/.test(line) ? "orphan_continuation" : "malformed_header",
        `Cannot parse message at byte ${end}: no blank line ends the header before ${text}`,
        end,
      );
      if (!onDefect) throw defect;
      onDefect(defect);
      break;
    }
    end = nextLine(bytes, end);
    if (end <= maxHeaderSize) continue;
    throw new MultipartError(
      "header_too_large",
      `Cannot parse message: header too large: maxHeaderSize is ${maxHeaderSize}`,
      maxHeaderSize,
    );
  }
  const head = bytes.subarray(from, end);
  const block = readHeaderBlock(head, from, onDefect);
  const headers = copyHeaders(linesOfBlock(block));
  return { head, headers, body: bytes.subarray(end) };
}

/** Reads the content of a `message/*` part, whose media type is `type`. */
export function readEnclosed(
  bytes: Uint8Array,
  type: string,
  limits: Limits,
): Fields {
  // A mail that was forwarded from a mailbox keeps the mailbox's separator.
  const second = nextLine(bytes, 0);
  const first = lineAt(bytes, 0);
  const from = /^>?From /.test(first) && !isField(first) &&
      isField(lineAt(bytes, second))
    ? second
    : 0;
  // Bounces and virus scanners put prose where a mail would be.
  const prose = { body: bytes };
  if (!isField(lineAt(bytes, from)) && !/^\r?\n/.test(first)) return prose;
  if (/^message\/(rfc822|global)$/.test(type)) {
    return readMail(bytes, limits, from);
  }
  // Other types promise no header, so `Note: …` may begin prose as well.
  let isProse = false;
  const mail = readMail(
    bytes,
    { ...limits, onDefect: () => isProse = true },
    from,
  );
  return isProse ? prose : mail;
}
