// Reads what `Message.from` is given into memory.
import { asBytes } from "../internal/bytes.ts";
import { show } from "../internal/check_option.ts";
import {
  dropEncodedFields,
  judgeCoding,
  labelOf,
} from "../internal/judge_coding.ts";
import { ignore } from "../internal/errors.ts";
import { GrowingBuffer } from "../internal/growing_buffer.ts";
import type { MultipartPartInit } from "../multipart/encode/encode_part.ts";
import { MultipartError } from "../multipart/error.ts";
import { copyHeaders } from "./header_lines.ts";
import type { Fields } from "./mail.ts";
import { DEFAULT_PROTOCOL, type StartLine } from "./start_line.ts";

/** What `Message.from` reads: a `Request`, a `Response`, a part, or the like. */
export interface MessageSource {
  /** The headers, which are copied. */
  headers?: HeadersInit;
  /** The content, which is read to its end. */
  body?: MultipartPartInit["body"];
}

/** A copy of a body that is in memory. */
export function copyBody(body: unknown): Uint8Array {
  const bytes = asBytes(body);
  if (bytes) return typeof body === "string" ? bytes : new Uint8Array(bytes);
  throw new TypeError(
    `The body must be a string or bytes: got ${show(body)}. ` +
      "Message.from reads streams and Blobs",
  );
}

/** Reads all of `source`, or refuses it past `maxTotalSize` bytes. */
export async function readSource(
  source: MessageSource,
  maxTotalSize: number,
): Promise<Fields> {
  if (typeof source !== "object" || source === null) {
    throw new TypeError(
      `The source must have headers and a body: got ${show(source)}`,
    );
  }
  if ("bodyUsed" in source && source.bodyUsed) {
    throw new TypeError("Cannot read the message: its body was read already");
  }
  const headers = copyHeaders(source.headers);
  const label = source instanceof Response ? labelOf(source) : undefined;
  const body = await readBody(source.body, headers, maxTotalSize);
  headers.delete("transfer-encoding");
  // `fetch` decodes most bodies, and keeps the headers that say otherwise.
  if (label && label.origin !== "made" && body.length > 0) {
    const verdict = await judgeCoding(label, { bytes: body, whole: true });
    if (verdict === "decoded") dropEncodedFields(headers);
  }
  return { start: startLineOf(source), headers, body };
}

async function readBody(
  body: MessageSource["body"],
  headers: Headers,
  maxTotalSize: number,
): Promise<Uint8Array> {
  const checkSize = (size: number): void => {
    if (!(size > maxTotalSize)) return;
    const message =
      `Cannot read the message: body too large: maxTotalSize is ${maxTotalSize}`;
    throw new MultipartError("body_too_large", message, maxTotalSize);
  };
  if (body instanceof Blob) body = body.stream();
  if (!(body instanceof ReadableStream)) {
    const bytes = copyBody(body);
    checkSize(bytes.length);
    return bytes;
  }
  const reader = body.getReader();
  const declared = Number(headers.get("content-length")) || 0;
  const buffer = new GrowingBuffer(declared);
  try {
    checkSize(declared);
    while (true) {
      const { done, value } = await reader.read();
      if (done) return buffer.take();
      if (!(value instanceof Uint8Array)) {
        throw new TypeError("The body must be a stream of Uint8Array");
      }
      checkSize(buffer.length + value.length);
      buffer.push(value);
    }
  } catch (error) {
    reader.cancel(error).catch(ignore);
    throw error;
  }
}

function startLineOf(source: MessageSource): StartLine | undefined {
  const protocol = DEFAULT_PROTOCOL;
  if (source instanceof Request) {
    return { method: source.method, url: source.url, protocol };
  }
  if (source instanceof Response) {
    return { status: source.status, statusText: source.statusText, protocol };
  }
}
