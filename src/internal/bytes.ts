// Small helpers for bytes.
import { fromByteString, toByteString } from "./byte_string.ts";

const encoder = new TextEncoder();

/**
 * The bytes of a body that is in memory: text as UTF-8, buffers without a copy,
 * and no body as no bytes. Gives nothing for any other value.
 */
export function asBytes(body: unknown): Uint8Array | undefined {
  if (body === null || body === undefined) return new Uint8Array();
  if (typeof body === "string") return encoder.encode(body);
  if (body instanceof ArrayBuffer) return new Uint8Array(body);
  if (ArrayBuffer.isView(body)) {
    return new Uint8Array(body.buffer, body.byteOffset, body.byteLength);
  }
}

/** Whether `stream`, which must not be locked, can fill a reader's own buffer. */
export function isByteStream(stream: ReadableStream<Uint8Array>): boolean {
  try {
    stream.getReader({ mode: "byob" }).releaseLock();
    return true;
  } catch {
    return false;
  }
}

// Base64, also on runtimes without the newest methods. std's own needs
// `ArrayBuffer.prototype.transfer`, which Node 20 lacks as well.

/** Writes bytes as base64. */
export function toBase64(bytes: Uint8Array): string {
  return bytes.toBase64?.() ?? btoa(toByteString(bytes));
}

/** Reads base64 into bytes. */
export function fromBase64(text: string): Uint8Array<ArrayBuffer> {
  return Uint8Array.fromBase64?.(text) ?? fromByteString(atob(text));
}

const fatalDecoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/** Whether bytes are UTF-8. Node's check is twenty times as fast as a decoder, where the runtime has it. */
export const isUtf8: (bytes: Uint8Array) => boolean =
  globalThis.process?.getBuiltinModule?.("node:buffer").isUtf8 ?? decodes;

function decodes(bytes: Uint8Array): boolean {
  try {
    fatalDecoder.decode(bytes);
    return true;
  } catch {
    return false;
  }
}
