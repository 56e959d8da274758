// The bytes of requests and answers.
import { Buffer } from "node:buffer";
import { text, utf8 } from "../support/bytes.js";
import { Random } from "./random.js";

const CHARACTERS = [...'abcdefgh "\\\néßж日本語😀𠮷\ufeff'];
const POOL_BYTES = 2 ** 21;
const pools = {};

/** Bodies are slices of a pool, since drawing each byte would take too long. */
function makePool(isText) {
  const random = new Random(1);
  if (isText) {
    const pick = () => CHARACTERS[random.between(0, CHARACTERS.length - 1)];
    return utf8(Array.from({ length: POOL_BYTES / 1.5 }, pick).join(""));
  }
  // Three bytes of a character of four become a U+FFFD of the same length. Only
  // changes of length are promised to be noticed, so no such start is left in.
  return random.fill(new Uint8Array(POOL_BYTES))
    .map((byte) => byte >= 0xf0 ? 0xff : byte);
}

/** The start of the character that `at` lies in. */
export function characterStart(bytes, at) {
  while (at > 0 && (bytes[at] & 0xc0) === 0x80) at--;
  return at;
}

/** About `size` bytes of text with characters of all lengths, or of binary. */
export function drawBytes(random, size, isText) {
  const pool = pools[isText] ??= makePool(isText);
  const start = random.between(0, POOL_BYTES - size);
  const cut = (at) => isText ? characterStart(pool, at) : at;
  return pool.slice(cut(start), cut(start + size));
}

/** What a user might make of a file: its end changed, its start, or all. */
export function drawEdit(random, bytes, isText) {
  const cut = (at) => isText ? characterStart(bytes, at) : at;
  const at = cut(random.between(0, bytes.length));
  const fresh = (size) => drawBytes(random, size, isText);
  const parts = random.pick(
    () => [bytes.subarray(0, at), fresh(bytes.length - at)],
    () => [fresh(at), bytes.subarray(at)],
    () => [fresh(bytes.length)],
    () => [fresh(at + 4)],
  )();
  return new Uint8Array(Buffer.concat(parts));
}

export const isSame = (a, b) => a === b || Buffer.compare(a, b) === 0;

/** Starts the answer of a run, so that it is known wherever it turns up. */
export const tagOf = (run) => `<run ${run.id}>`;

/** The id of the run whose answer a reply, or an answer, shows anything of. */
export function runIdIn({ headers, bytes }) {
  const start = text(bytes.subarray(0, 2000));
  const [, inBody, inEnvelope] = /<run (\d+)>|"x-run","(\d+)"/.exec(start) ??
    [];
  const id = headers?.get("x-run") ?? inBody ?? inEnvelope;
  return id === undefined ? undefined : Number(id);
}
