// Base64 by the platform where it has it. Elsewhere, std's encoder is no help:
// it takes its input's buffer away, by a method that Node 20 lacks.
import { decodeBase64 } from "./std.ts";

/** Writes bytes as base64. */
export function toBase64(bytes: Uint8Array): string {
  if (bytes.toBase64) return bytes.toBase64();
  let text = "";
  for (let at = 0; at < bytes.length; at += 4096) {
    text += String.fromCharCode(...bytes.subarray(at, at + 4096));
  }
  return btoa(text);
}

/** Reads base64 into bytes. */
export function fromBase64(text: string): Uint8Array<ArrayBuffer> {
  return Uint8Array.fromBase64?.(text) ?? decodeBase64(text);
}
