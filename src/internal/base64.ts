// Base64, also on runtimes without the newest methods. std's own needs
// `ArrayBuffer.prototype.transfer`, which Node 20 lacks as well.
import { fromByteString, toByteString } from "./byte_string.ts";

/** Writes bytes as base64. */
export function toBase64(bytes: Uint8Array): string {
  return bytes.toBase64?.() ?? btoa(toByteString(bytes));
}

/** Reads base64 into bytes. */
export function fromBase64(text: string): Uint8Array<ArrayBuffer> {
  return Uint8Array.fromBase64?.(text) ?? fromByteString(atob(text));
}
