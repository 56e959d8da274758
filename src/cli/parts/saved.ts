// Finds the multipart body in a file, as tools and editors have saved it.
import { show } from "../../internal/check_option.ts";
import {
  type Fields,
  readHttpHead,
  readMail,
  unchunked,
} from "../../message/embedded.ts";
import { containerOf } from "../../message/read_parts.ts";
import { TreeNode } from "../../message/tree_node.ts";
import { fromByteString, toByteString } from "../../internal/byte_string.ts";
import { resolveLimits } from "../../multipart/options.ts";
import { formatParameter } from "../../multipart/parameters.ts";
import { type Outline, outline } from "./outline.ts";

/** Mail that has passed many servers has a long header. */
const LIMITS = resolveLimits({
  maxHeaderSize: 1 << 20,
  maxPreambleSize: 1 << 16,
});
/** No editor has changed a larger file. */
const LARGEST_EDITED = 64 << 20;
const STATUS_LINE = /^\s*HTTP\/[\d.]+ +\d{3}\b/;
const REQUEST_LINE = /^\s*[A-Z]+ \S+ HTTP\/[\d.]+[ \t]*\r?\n/;
const MAIL_START = /^(?:From .*\r?\n|[\r\n]*)(?=(?!--)[!-9;-~]+:)/;

/** Reads a bare body, or a message with its headers. */
export function readSaved(file: Uint8Array, boundary?: string): Outline {
  const bytes = withoutMark(file);
  const read = (bytes: Uint8Array): Outline =>
    outline(new TreeNode(readMessage(bytes, boundary), LIMITS));
  try {
    return read(bytes);
  } catch (error) {
    // An editor that changes line ends also changes lengths that were announced.
    for (
      const lineEnd of bytes.length <= LARGEST_EDITED ? ["\r\n", "\n"] : []
    ) {
      try {
        return read(
          fromByteString(toByteString(bytes).replace(/\r{0,2}\n|\r/g, lineEnd)),
        );
      } catch {
        // The first error is about the file as it is.
      }
    }
    throw error;
  }
}

function withoutMark(bytes: Uint8Array): Uint8Array {
  const mark = bytes.subarray(0, 3).toHex();
  if (mark === "efbbbf") return bytes.subarray(3);
  if (!/^(fffe|feff)/.test(mark)) return bytes;
  // Windows PowerShell saves redirected output as UTF-16.
  const decoder = new TextDecoder(bytes[0] === 0xff ? "utf-16le" : "utf-16be");
  return new TextEncoder().encode(decoder.decode(bytes));
}

function opening(bytes: Uint8Array): string {
  return toByteString(bytes.subarray(0, LIMITS.maxPreambleSize));
}

function readMessage(bytes: Uint8Array, boundary: string | undefined): Fields {
  const message = boundary === undefined ? readHeaded(bytes) : undefined;
  const type = message?.headers.get("content-type");
  if (!type) return readBare(bytes, boundary);
  if (containerOf(type)) return message!;
  throw new Error(
    `The message is not multipart: its Content-Type is ${show(type)}`,
  );
}

function readHeaded(
  bytes: Uint8Array,
): Fields & { headers: Headers } | undefined {
  const text = opening(bytes);
  if (STATUS_LINE.test(text) || REQUEST_LINE.test(text)) {
    let message = readHttpHead(bytes, LIMITS);
    // `curl -i` also saves the headers of interim answers and redirects.
    while (STATUS_LINE.test(toByteString(message.body.subarray(0, 32)))) {
      message = readHttpHead(message.body, LIMITS);
    }
    return { ...message, body: unchunked(message, 0) ?? message.body };
  }
  const start = MAIL_START.exec(text)?.[0].length;
  // A preamble can look like a header, but has no type before the first delimiter.
  const isTyped = /^content-type:/im.test(
    text.split(/^--|\n\r?\n(?!$)/m, 1)[0],
  );
  return start !== undefined && isTyped
    ? readMail(bytes, LIMITS, start)
    : undefined;
}

function readBare(body: Uint8Array, given: string | undefined): Fields {
  const text = opening(body);
  const boundary = given ?? findBoundary(text, body);
  // The length of a byte range is counted, because it may hold the boundary.
  const [firstHeader] = text.slice(text.indexOf(`--${boundary}`)).split(
    /\n\r?\n/,
    1,
  );
  const subtype = /^content-range: *bytes/im.test(firstHeader)
    ? "byteranges"
    : /^content-disposition: *form-data/im.test(firstHeader)
    ? "form-data"
    : "mixed";
  const type = `multipart/${subtype}${formatParameter("boundary", boundary)}`;
  return { headers: { "content-type": type }, body };
}

/**
 * The first line that is closed near the end, repeated, or followed by a header.
 * The last two keep a truncated body from being passed over for one inside it.
 */
function findBoundary(text: string, body: Uint8Array): string {
  const linesOf = (text: string): { name: string; next: string }[] =>
    Array.from(
      text.matchAll(/^--(.*)(?=\r?\n?(.*))/gm),
      ([, name, next]) => ({ name: name.trimEnd(), next }),
    ).filter(({ name }) => /[^-]/.test(name));
  const ending = toByteString(body.subarray(-LIMITS.maxPreambleSize));
  const closings = new Set(linesOf(ending).map(({ name }) => name));
  const lines = linesOf(text);
  const alike = Map.groupBy(lines, ({ name }) => name);
  const boundary =
    lines.find(({ name, next }) =>
      closings.has(`${name}--`) || alike.get(name)!.length > 1 ||
      /^[\w-]+:/.test(next)
    )?.name ?? lines[0]?.name.replace(/--$/, "");
  if (boundary) return boundary;
  throw new Error(
    body.length === 0
      ? "The input is empty"
      : "The input is not multipart: it has no Content-Type and no delimiter line",
  );
}
