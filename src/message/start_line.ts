// The first line of an HTTP request or response.
import { show } from "../internal/check_option.ts";
import { decodeByteString } from "../internal/byte_string.ts";
import { isHeaderName } from "../multipart/headers/header_block.ts";
import { STATUS_TEXT } from "../internal/std.ts";

/** What a request has beside headers and a body. */
export interface RequestLine {
  method: string;
  url: string;
  protocol: string;
}

/** What a response has beside headers and a body. */
export interface StatusLine {
  status: number;
  statusText: string;
  protocol: string;
}

/** Either first line. */
export type StartLine = RequestLine | StatusLine;

/** The protocol of a message that names none. */
export const DEFAULT_PROTOCOL = "HTTP/1.1";

const PROTOCOL = /^HTTP\/\d(?:\.\d)?$/i;
// Perl leaves the protocol out of a status line too.
const STATUS_LINE = /^(?:(HTTP\/[\d.]+)[ \t]+)?(\d{3})(?:[ \t](.*))?$/i;

const textThat = (pattern: RegExp) => (value: unknown): boolean =>
  typeof value === "string" && pattern.test(value);

const RULES: Record<string, [(value: unknown) => boolean, string]> = {
  method: [
    (value) => typeof value === "string" && isHeaderName(value),
    'a word such as "GET"',
  ],
  url: [textThat(/^[ -~\x80-\uffff]+$/), "text without control characters"],
  protocol: [textThat(PROTOCOL), 'a version such as "HTTP/1.1"'],
  status: [
    (value) => typeof value === "number" && /^[1-9]\d\d$/.test(`${value}`),
    "a number from 100 to 999",
  ],
  statusText: [textThat(/^[\t -~\x80-\xff]*$/), "one line of Latin-1 text"],
};

/** Returns `line` if it can be written, or throws a `TypeError`. */
export function checkStartLine(line: StartLine): StartLine {
  for (const [name, value] of Object.entries(line)) {
    const [holds, expected] = RULES[name];
    if (holds(value)) continue;
    throw new TypeError(`The ${name} must be ${expected}: got ${show(value)}`);
  }
  return line;
}

/** A checked request line, with defaults for what `init` leaves out. */
export function requestLine(
  init: { method?: string; url?: string | URL; protocol?: string },
): StartLine {
  const { method = "GET", url = "/", protocol = DEFAULT_PROTOCOL } = init;
  const text = url instanceof URL ? url.href : url;
  return checkStartLine({ method, url: text, protocol });
}

/** A checked status line, with defaults for what `init` leaves out. */
export function statusLine(init: Partial<StatusLine>): StartLine {
  const { status = 200, protocol = DEFAULT_PROTOCOL } = init;
  const statusText = init.statusText ?? STATUS_TEXT[status] ?? "";
  return checkStartLine({ status, statusText, protocol });
}

/** Reads a byte string, and gives nothing if it is no start line. */
export function parseStartLine(text: string): StartLine | undefined {
  const [, protocol = DEFAULT_PROTOCOL, status, statusText = ""] =
    STATUS_LINE.exec(text) ?? [];
  const line = status
    ? { status: Number(status), statusText, protocol }
    : parseRequestLine(text);
  const isValid = line &&
    Object.entries(line).every(([name, value]) => RULES[name][0](value));
  return isValid ? line : undefined;
}

function parseRequestLine(text: string): RequestLine | undefined {
  const [method, ...words] = text.split(/[ \t]/);
  const protocol = PROTOCOL.test(words.at(-1) ?? "") ? words.pop() : undefined;
  // Without a protocol, only capitals tell a method from the start of prose.
  if (!protocol && !/^[A-Z][A-Z-]*$/.test(method)) return undefined;
  // OData clients leave the spaces of a `$filter` unescaped.
  const url = decodeByteString(words.join(" ").trim());
  return { method, url, protocol: protocol ?? DEFAULT_PROTOCOL };
}

/** Writes the line as a byte string, without its line end. */
export function formatStartLine(line: StartLine): string {
  if ("status" in line) {
    return `${line.protocol} ${line.status} ${line.statusText}`;
  }
  const target = line.url.toWellFormed().replace(
    /[^!-~]+/g,
    encodeURIComponent,
  );
  return `${line.method} ${target} ${line.protocol}`;
}
