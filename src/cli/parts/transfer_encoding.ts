// Undoing Content-Transfer-Encoding.
import { CR, isBlank, LF } from "../../multipart/delimiter.ts";
import { concat } from "../../internal/std.ts";

const EQUALS = 0x3d;

/** The decoder for a header's value, or nothing if the bytes are as they are. */
export function transferDecoder(
  encoding: string,
): ((bytes: Uint8Array) => Uint8Array) | undefined {
  if (/^"?base64\b/i.test(encoding)) return fromBase64;
  if (/^"?quoted-printable\b/i.test(encoding)) return fromQuotedPrintable;
}

function fromBase64(bytes: Uint8Array): Uint8Array {
  // Some senders encode piece by piece, so padding also comes in the middle.
  const pieces = new TextDecoder().decode(bytes).split(/=[=\s]*/);
  try {
    return concat(pieces.map((piece) => Uint8Array.fromBase64(piece)));
  } catch {
    throw new Error("its base64 is invalid");
  }
}

function fromQuotedPrintable(bytes: Uint8Array): Uint8Array {
  const out = new Uint8Array(bytes.length);
  let length = 0;
  for (let start = 0; start < bytes.length;) {
    const next = bytes.indexOf(LF, start) + 1 || bytes.length;
    let lineEnd = next;
    if (bytes[lineEnd - 1] === LF) lineEnd--;
    if (lineEnd > start && bytes[lineEnd - 1] === CR) lineEnd--;
    // Blanks at the end of a line were added on the way.
    let end = lineEnd;
    while (end > start && isBlank(bytes[end - 1])) end--;
    const isSoftBreak = end > start && bytes[end - 1] === EQUALS;
    for (let at = start; at < end - (isSoftBreak ? 1 : 0); at++) {
      const hex = bytes[at] === EQUALS &&
        String.fromCharCode(bytes[at + 1], bytes[at + 2]);
      const isEscape = hex && /^[\da-f]{2}$/i.test(hex);
      out[length++] = isEscape ? parseInt(hex, 16) : bytes[at];
      if (isEscape) at += 2;
    }
    for (let at = lineEnd; at < next && !isSoftBreak; at++) {
      out[length++] = bytes[at];
    }
    start = next;
  }
  return out.subarray(0, length);
}
