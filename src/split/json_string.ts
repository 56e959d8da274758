// JSON strings written and read as UTF-8 bytes. The plain way (decode,
// stringify, encode, and back again) takes several times as long as sending
// the packet. These loops copy four bytes a turn and stop only for an escape.

const QUOTE = 0x22;
const BACKSLASH = 0x5c;
const LETTER_U = 0x75;
const encoder = new TextEncoder();

/** For each byte: the letter after its backslash, or 0 if it needs none. */
const ESCAPES = new Uint8Array(256).fill(LETTER_U, 0, 0x20);
/** For each letter after a backslash: the byte that it stands for. */
const UNESCAPES = new Uint8Array(256);
for (
  const [byte, letter] of ['""', "\\\\", "\bb", "\ff", "\nn", "\rr", "\tt"]
) {
  ESCAPES[byte.charCodeAt(0)] = letter.charCodeAt(0);
  UNESCAPES[letter.charCodeAt(0)] = byte.charCodeAt(0);
}

const LARGEST_SCRATCH = 8 << 20;
let scratch = new Uint8Array();

/**
 * Gives `before`, then `text` escaped as `JSON.stringify` would, then `after`.
 * The result is valid until the next call.
 */
export function writeJsonString(
  before: string,
  text: Uint8Array,
  after: string,
): Uint8Array<ArrayBuffer> {
  const room = text.length * 6 + (before.length + after.length) * 3 + 4;
  const output = room <= scratch.length ? scratch : new Uint8Array(room);
  if (room <= LARGEST_SCRATCH) scratch = output;
  const source = new DataView(text.buffer, text.byteOffset, text.length);
  const target = new DataView(output.buffer);
  const length = text.length;
  let to = encoder.encodeInto(before, output).written;
  let from = 0;
  while (from < length) {
    while (from + 4 <= length) {
      const word = source.getInt32(from, true);
      target.setInt32(to, word, true);
      const stops = quotesOrBackslashes(word) | controls(word);
      const plain = stops === 0 ? 4 : bytesBefore(stops);
      from += plain;
      to += plain;
      if (stops !== 0) break;
    }
    if (from === length) break;
    const byte = text[from++];
    const letter = ESCAPES[byte];
    if (letter === 0) {
      output[to++] = byte;
      continue;
    }
    output[to++] = BACKSLASH;
    output[to++] = letter;
    if (letter === LETTER_U) {
      const low = byte & 15;
      output[to++] = output[to++] = 0x30;
      output[to++] = 0x30 + (byte >> 4);
      output[to++] = low + (low < 10 ? 0x30 : 0x57);
    }
  }
  to += encoder.encodeInto(after, output.subarray(to)).written;
  return output.subarray(0, to);
}

/**
 * Reads the string whose content starts at `start`, and finds its closing
 * quote. Gives nothing if it meets a rare escape, which `JSON.parse` can read.
 */
export function readJsonString(
  json: Uint8Array,
  start: number,
): { bytes: Uint8Array; end: number } | undefined {
  const length = json.length;
  const output = new Uint8Array(length - start);
  const source = new DataView(json.buffer, json.byteOffset, length);
  const target = new DataView(output.buffer);
  let to = 0;
  let from = start;
  while (from < length) {
    while (from + 4 <= length) {
      const word = source.getInt32(from, true);
      target.setInt32(to, word, true);
      const stops = quotesOrBackslashes(word);
      const plain = stops === 0 ? 4 : bytesBefore(stops);
      from += plain;
      to += plain;
      if (stops !== 0) break;
    }
    let byte = json[from++];
    if (byte === QUOTE) return { bytes: output.subarray(0, to), end: from - 1 };
    if (byte === BACKSLASH) byte = UNESCAPES[json[from++]];
    if (!byte) return undefined;
    output[to++] = byte;
  }
}

// The next two set the top bit of each matching byte. A borrow can set false
// bits too, but only above a true one, and only the lowest is used.

function quotesOrBackslashes(word: number): number {
  const matches = ((word ^ 0x22222222) - 0x01010101) |
    ((word ^ 0x5c5c5c5c) - 0x01010101);
  return matches & ~word & 0x80808080;
}

function controls(word: number): number {
  return (word - 0x20202020) & ~word & 0x80808080;
}

function bytesBefore(stops: number): number {
  return (31 - Math.clz32(stops & -stops)) >> 3;
}
