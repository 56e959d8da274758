// Checks one part that is to be written, and lays out its header.
import { asBytes } from "../internal/bytes.ts";
import { checkInteger, show } from "../internal/check_option.ts";
import { encodeByteString } from "../internal/byte_string.ts";
import { formatDisposition } from "./disposition.ts";
import { formatHeaders, headerFinder, isHeaderName } from "./header_block.ts";

/** A part to write. A `MultipartPart` or a `Response` fits too. */
export interface MultipartPartInit {
  /** The part's headers. Unless they are a `Headers`, values go out as UTF-8. */
  headers?: HeadersInit;
  /** The content. A Blob gives its type, and a File its name, as defaults. */
  body?:
    | string
    | ArrayBuffer
    | ArrayBufferView
    | Blob
    | ReadableStream<Uint8Array>
    | null;
  /** The name of a form field, for Content-Disposition. */
  name?: string;
  /** A file name, for Content-Disposition. */
  filename?: string;
  /** The length of a stream, so that `contentLength` can be known. */
  size?: number;
}

/** A part that is ready to be written. */
export interface PreparedPart {
  /** A byte string with each header line, and the blank line. */
  header: string;
  body: Uint8Array | Blob | ReadableStream<Uint8Array>;
  size: number | undefined;
}

const findContentType = headerFinder("content-type");
const findDisposition = headerFinder("content-disposition");

/** Throws a `TypeError` if the part cannot be written as it is. */
export function preparePart(part: MultipartPartInit): PreparedPart {
  if (
    typeof part !== "object" || part === null || part instanceof Blob ||
    part instanceof ReadableStream || ArrayBuffer.isView(part)
  ) throw new TypeError("A part must be an object such as { headers, body }");
  const body = normalizeBody(part.body);
  let header = formatHeaderInit(part.headers ?? []);
  const { name, filename = body instanceof File ? body.name : undefined } =
    part;
  if (
    (name ?? filename) !== undefined && findDisposition(header) === undefined
  ) {
    const disposition = formatDisposition(name, filename);
    header = formatField("Content-Disposition", disposition) + header;
  }
  if (
    body instanceof Blob && body.type && findContentType(header) === undefined
  ) {
    header += formatField("Content-Type", body.type);
  }
  const size = body instanceof Uint8Array
    ? body.length
    : body instanceof Blob
    ? body.size
    : part.size === undefined
    ? undefined
    : checkInteger("size", part.size, 0);
  return { header: header + "\r\n", body, size };
}

function normalizeBody(body: MultipartPartInit["body"]): PreparedPart["body"] {
  if (body instanceof Blob || body instanceof ReadableStream) return body;
  const bytes = asBytes(body);
  if (bytes) return bytes;
  throw new TypeError(
    `A part's body must be a string, bytes, a Blob or a stream: got ${
      show(body)
    }`,
  );
}

function formatHeaderInit(headers: HeadersInit): string {
  if (headers instanceof Headers) return formatHeaders(headers);
  const fields = Symbol.iterator in headers ? headers : Object.entries(headers);
  let block = "";
  for (const [name, value] of fields) block += formatField(name, String(value));
  return block;
}

function formatField(name: string, value: string): string {
  if (!isHeaderName(name)) {
    throw new TypeError(`Cannot write header ${show(name)}: invalid name`);
  }
  if (/[\r\n\0]/.test(value)) {
    throw new TypeError(
      `Cannot write header ${name}: its value has a line break or a NUL`,
    );
  }
  return `${name}: ${encodeByteString(value)}\r\n`;
}
