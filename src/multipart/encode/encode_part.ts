// Checks one part that is to be written, and lays out its header.
import { asBytes } from "../../internal/bytes.ts";
import { checkInteger, show } from "../../internal/check_option.ts";
import { encodeByteString } from "../../internal/byte_string.ts";
import { formatDisposition } from "../headers/disposition.ts";
import {
  formatHeaders,
  headerFinder,
  isHeaderName,
} from "../headers/header_block.ts";
import { MultipartPart } from "../parse/part.ts";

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
  checkPart(part);
  const body = normalizeBody(part.body);
  let header = formatHeaderInit(part.headers ?? []);
  let type = body instanceof Blob ? body.type : "";
  // The names of a parsed part are in its headers already.
  const { name, filename = body instanceof File ? body.name : undefined } =
    part instanceof MultipartPart ? {} as MultipartPartInit : part;
  if (
    (name ?? filename) !== undefined && findDisposition(header) === undefined
  ) {
    const disposition = formatDisposition(name, filename);
    header = formatField("Content-Disposition", disposition) + header;
    // A form's file that has no type would be taken for text.
    const isFormFile = name !== undefined && filename !== undefined;
    if (isFormFile && part.body && typeof part.body !== "string") {
      type ||= "application/octet-stream";
    }
  }
  if (type && findContentType(header) === undefined) {
    header += formatField("Content-Type", type);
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

/** A form's entries as parts, with line breaks as CRLF, as `fetch` sends them. */
export function partsOfForm(form: FormData): MultipartPartInit[] {
  const withCrlf = (text: string): string => text.replace(/\r\n?|\n/g, "\r\n");
  return Array.from(form, ([name, value]) => ({
    name: withCrlf(name),
    body: typeof value === "string" ? withCrlf(value) : value,
  }));
}

/** Every field is optional, so any object would pass for an empty part. */
function checkPart(part: unknown): void {
  if (typeof part !== "object" || part === null || !isPartLike(part)) {
    const kind = Object.prototype.toString.call(part).slice(8, -1);
    const got = kind === "Object"
      ? `{ ${Object.keys(part!).join(", ")} }`
      : kind;
    throw new TypeError(
      `A part must be an object such as { headers, body }: got ${got}`,
    );
  }
  // Told by their shape, as message/ is built on this folder.
  if ("protocol" in part && "toResponse" in part) {
    throw new TypeError(
      "Cannot encode a RequestMessage or ResponseMessage as a part, as its " +
        "first line would be lost: put it in a Message of type application/http",
    );
  }
}

function isPartLike(part: object): boolean {
  const has = (key: string): boolean => key in part;
  if (has("body")) return true;
  if (part instanceof Blob || Symbol.iterator in part) return false;
  // Other libraries' names for the body.
  if (["value", "data", "content", "contents"].some(has)) return false;
  if (["headers", "name", "filename", "size"].some(has)) return true;
  return Object.prototype.toString.call(part) === "[object Object]" &&
    Object.keys(part).length === 0;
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
