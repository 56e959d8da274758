import { assert, assertEquals } from "@std/assert";
import { Buffer } from "node:buffer";

export const utf8 = (text) => new TextEncoder().encode(text);
export const text = (bytes) => new TextDecoder().decode(bytes);
export const join = (pieces) => new Uint8Array(Buffer.concat(pieces));

/** A seeded source of 32-bit numbers (xorshift). */
export function seeded(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1) | 1;
  return () => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return state >>> 0;
  };
}

export function randomBytes(length, seed = 1) {
  const next = seeded(seed);
  const words = new Uint32Array(Math.ceil(length / 4));
  for (let at = 0; at < words.length; at++) words[at] = next();
  return new Uint8Array(words.buffer, 0, length);
}

/** Like assertEquals, but quick on large arrays, and brief when it fails. */
export function assertBytes(actual, expected) {
  assertEquals(actual.length, expected.length, "the lengths differ");
  assert(Buffer.compare(actual, expected) === 0, "the bytes differ");
}

/** Cuts `bytes` into pieces whose lengths cycle through `sizes`. */
export function cut(bytes, ...sizes) {
  const pieces = [];
  for (let at = 0; at < bytes.length;) {
    const size = sizes[pieces.length % sizes.length];
    pieces.push(bytes.subarray(at, at += size));
  }
  return pieces;
}

export function compress(bytes, format = "gzip") {
  const stream = new Blob([bytes]).stream();
  return new Response(stream.pipeThrough(new CompressionStream(format)))
    .bytes();
}
