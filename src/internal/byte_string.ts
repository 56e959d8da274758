// Byte strings have one character for each byte, as in `Headers` and `btoa`.

const NON_ASCII = /[\u0080-\uffff]/;
const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { ignoreBOM: true });
const fatalDecoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/** One character for each byte. */
export function toByteString(bytes: Uint8Array): string {
  // A decoder is the quickest way, and is right if all the bytes are ASCII.
  const ascii = decoder.decode(bytes);
  if (ascii.length === bytes.length && !ascii.includes("\ufffd")) return ascii;
  let text = "";
  for (let at = 0; at < bytes.length; at += 4096) {
    text += String.fromCharCode(...bytes.subarray(at, at + 4096));
  }
  return text;
}

/** One byte for each character. */
export function fromByteString(text: string): Uint8Array<ArrayBuffer> {
  const bytes = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
  return bytes;
}

/** Reads a byte string as UTF-8 if it is valid UTF-8, or else as Latin-1. */
export function decodeByteString(text: string): string {
  if (!NON_ASCII.test(text)) return text;
  try {
    return fatalDecoder.decode(fromByteString(text));
  } catch {
    return text;
  }
}

/** The UTF-8 of `text`, as a byte string. */
export function encodeByteString(text: string): string {
  return NON_ASCII.test(text) ? toByteString(encoder.encode(text)) : text;
}
