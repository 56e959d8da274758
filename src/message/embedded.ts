// A whole HTTP message inside a body, as batch services write it.
import { show } from "../internal/check_option.ts";
import { fromByteString, toByteString } from "../internal/byte_string.ts";
import { CR, LF } from "../multipart/parse/delimiter.ts";
import { MultipartError } from "../multipart/error.ts";
import {
  formatHeaders,
  trimBlanks,
} from "../multipart/headers/header_block.ts";
import type { Limits } from "../multipart/parse/options.ts";
import { isNullBodyStatus } from "../internal/http.ts";
import { concat } from "../internal/std.ts";
import { linesOf } from "./header_lines.ts";
import { type Fields, type Headed, readMail } from "./mail.ts";
import {
  formatStartLine,
  parseStartLine,
  type StartLine,
} from "./start_line.ts";

const isLineEnd = (byte: number): boolean => byte === CR || byte === LF;

/** Writes all that comes before a message's body. */
export function formatHead(
  start: StartLine | undefined,
  headers: Headers,
): Uint8Array {
  const line = start ? `${formatStartLine(start)}\r\n` : "";
  return fromByteString(`${line}${formatHeaders(linesOf(headers))}\r\n`);
}

/** Whether a header that was read has the form in which we write one. */
export function isWellFormed(head: Uint8Array): boolean {
  const { length } = head;
  return head[length - 1] === LF && (length === 2 || head[length - 3] === LF) &&
    head.every((byte, at) => byte !== LF || head[at - 1] === CR);
}

/** Reads a start line and headers, and gives all that follows as the body. */
export function readHttpHead(
  bytes: Uint8Array,
  limits: Limits,
): Headed & { start: StartLine } {
  const from = Math.max(bytes.findIndex((byte) => !isLineEnd(byte)), 0);
  const end = bytes.indexOf(LF, from) + 1 || bytes.length;
  const text = toByteString(
    bytes.subarray(from, Math.min(end, from + limits.maxHeaderSize)),
  ).replace(/\r?\n$/, "");
  const start = parseStartLine(trimBlanks(text));
  if (!start) {
    const problem = "is neither a request line nor a status line";
    throw malformed(`${show(text.slice(0, 60))} ${problem}`, from);
  }
  const { headers, body } = readMail(bytes, limits, end);
  return { start, headers, body };
}

/** Reads a request or a response that fills `bytes`. */
export function readHttp(bytes: Uint8Array, limits: Limits): Fields {
  const { start, headers, body } = readHttpHead(bytes, limits);
  const offset = bytes.length - body.length;
  const joined = unchunked({ headers, body }, offset);
  if (joined) return { start, headers, body: joined };
  // Batch services put blank lines before the next delimiter.
  const isBlankFrom = (at: number): boolean =>
    body.subarray(at).every(isLineEnd);
  const nothing = { start, headers, body: body.subarray(0, 0) };
  const declared = headers.get("content-length");
  if (declared === null) {
    const isBodiless = "status" in start
      ? isNullBodyStatus(start.status)
      : /^(GET|HEAD|DELETE)$/.test(start.method);
    return isBodiless && isBlankFrom(0) ? nothing : { start, headers, body };
  }
  const length = /^\d+$/.test(declared) ? Number(declared) : NaN;
  if (length <= body.length && isBlankFrom(length)) {
    return { start, headers, body: body.subarray(0, length) };
  }
  // The answer to a HEAD has a length and no body.
  if ("status" in start && length > 0 && isBlankFrom(0)) return nothing;
  throw malformed(
    `Content-Length is ${
      show(declared)
    }, but the body has ${body.length} bytes`,
    offset,
  );
}

/** Undoes and removes `Transfer-Encoding: chunked`. Gives nothing without it. */
export function unchunked(
  { headers, body }: { headers: Headers; body: Uint8Array },
  offset: number,
): Uint8Array | undefined {
  if (!/^chunked$/i.test(headers.get("transfer-encoding") ?? "")) {
    return undefined;
  }
  headers.delete("transfer-encoding");
  const chunks: Uint8Array[] = [];
  for (let at = 0;;) {
    const end = body.indexOf(LF, at) + 1 || body.length;
    const line = toByteString(body.subarray(at, Math.min(end, at + 20)));
    const size = parseInt(/^[\da-f]+(?=[;\s]|$)/i.exec(line)?.[0] ?? "", 16);
    if (size === 0) return concat(chunks);
    // Tools that save a message join its chunks, and leave the header in.
    if (at === 0 && Number.isNaN(size)) return body;
    const next = end + size + (body[end + size] === CR ? 1 : 0);
    if (body[next] !== LF) throw malformed("a chunk is broken", offset + at);
    chunks.push(body.subarray(end, end + size));
    at = next + 1;
  }
}

function malformed(problem: string, offset: number): MultipartError {
  const message = `Cannot parse HTTP message at byte ${offset}: ${problem}`;
  return new MultipartError("malformed_message", message, offset);
}
