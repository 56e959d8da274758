// JSON strings written and read as UTF-8 bytes, by json_string.wat. The plain
// way (decode, stringify, encode, and back again) takes longer than sending the
// packet. Both functions may decline, and leave the job to that plain way.
import { lazyWasm } from "../../internal/wasm.ts";
import { WASM } from "./json_string_wasm.ts";

interface Codec {
  escape(from: number, end: number, to: number): number;
  unescape(from: number, to: number): [quote: number, end: number];
}

// The module's 8 MiB hold two tables, the input, and an output six times as long.
const UNESCAPES = 1024;
const INPUT = 2048;
const LONGEST_INPUT = 1 << 20;
const OUTPUT = INPUT + LONGEST_INPUT + 64;
const QUOTE = 0x22;
const SPACE = 0x20;
const encoder = new TextEncoder();

const load = lazyWasm<Codec>(WASM, (memory) => {
  for (let byte = 0; byte < 0x80; byte++) {
    const escape = JSON.stringify(String.fromCharCode(byte)).slice(1, -1);
    memory.set(encoder.encode(escape), byte * 8);
    memory[byte * 8 + 7] = escape.length;
    if (escape.length === 2) memory[UNESCAPES + escape.charCodeAt(1)] = byte;
  }
});

/**
 * Gives `before`, then `text` escaped as `JSON.stringify` would, then `after`.
 * The result is valid until the next call.
 */
export function writeJsonString(
  before: string,
  text: Uint8Array,
  after: string,
): Uint8Array<ArrayBuffer> | undefined {
  const wasm = load();
  const size = before.length + text.length + after.length;
  if (!wasm || size > LONGEST_INPUT) return undefined;
  const { memory, exports } = wasm;
  const write = (part: string, at: number): number =>
    at + encoder.encodeInto(part, memory.subarray(at)).written;
  const end = INPUT + text.length;
  memory.set(text, INPUT);
  memory.fill(SPACE, end, end + 16);
  const escaped = exports.escape(INPUT, end, write(before, OUTPUT));
  return memory.subarray(OUTPUT, write(after, escaped));
}

/**
 * Unescapes the string whose content starts at `start`, in place because fresh
 * memory is slow, and finds its closing quote.
 */
export function readJsonString(
  json: Uint8Array,
  start: number,
): { bytes: Uint8Array; end: number } | undefined {
  const wasm = load();
  if (!wasm || json.length > LONGEST_INPUT) return undefined;
  const { memory, exports } = wasm;
  const limit = INPUT + json.length;
  memory.set(json, INPUT);
  memory.fill(QUOTE, limit, limit + 2);
  const [quote, end] = exports.unescape(INPUT + start, OUTPUT);
  if (quote === 0 || quote >= limit) return undefined;
  json.set(memory.subarray(OUTPUT, end), start);
  const bytes = json.subarray(start, start + end - OUTPUT);
  return { bytes, end: quote - INPUT };
}
