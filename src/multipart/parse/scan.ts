// The hot loop: finding a delimiter in a chunk. Long stretches are copied, a
// cache-sized window at a time, to the SIMD search in scan.wat, unless skip.ts
// shows that they hold no trace of it.
//
// A needle starts with a line end and holds no other, so failed comparisons
// never overlap, and both searches are linear for any input.
import { lazyWasm } from "../../internal/wasm.ts";
import { WASM } from "./scan_wasm.ts";
import { Skipper } from "./skip.ts";

interface Search {
  find(at: number, end: number, length: number): number;
  findPart(at: number, end: number, length: number): number;
}

const LF = 0x0a;
const WINDOW_ADDRESS = 512;
const WINDOW_SIZE = 65_536;
/** Below this many bytes, the copy costs more than SIMD saves. */
const SHORTEST_COPY = 256;
/** From this needle length, skipping is quicker than copying. */
const LONG_NEEDLE = 24;
/** Below this many bytes, skipping does not repay its set-up. */
const SHORTEST_SKIP = 8192;
/** A failed short cut is searched again, so it looks only this far. */
const SMALL_PART = 4096;

const load = lazyWasm<Search>(WASM);
let search: Search;
let scanners = 0;
/** Whose needle and window the module holds. Parsers may run inside each other. */
let tenant = 0;

/** Finds one needle in chunk after chunk. */
export class Scanner {
  #id = ++scanners;
  #needle: Uint8Array;
  #length: number;
  #findsAll: boolean;
  #skipper: Skipper | undefined;
  #shifts: Uint8Array | undefined;
  /** What to add to an index of the chunk to get its address. */
  #toAddress = 0;
  /** The index before which a whole needle fits in the window. */
  #searchEnd = 0;

  /** The needle may have up to 400 bytes. `findsAll` gives up the SIMD search. */
  constructor(needle: Uint8Array, findsAll = false) {
    this.#findsAll = findsAll;
    this.#needle = needle;
    this.#length = needle.length;
  }

  /** Must be called before each chunk. Within one, searches only move forward. */
  nextChunk(): void {
    this.#searchEnd = 0;
  }

  /**
   * The index of the next needle, or else of a start of one that the chunk's
   * end cuts off, or else the chunk's length. Without `findsAll`, it may skip
   * needles that are followed by a byte that no delimiter line has there.
   */
  find(bytes: Uint8Array, from: number): number {
    if (tenant === this.#id && from < this.#searchEnd) {
      const found = this.#findInWindow(from);
      if (found >= 0) return found;
      from = this.#searchEnd;
    }
    return this.#findPastWindow(bytes, from);
  }

  /**
   * A short cut for a small body that starts at `from`. Gives its length in the
   * high 16 bits and the distance to the next body in the low, or else 0.
   */
  findPart(from: number): number {
    if (tenant !== this.#id || from >= this.#searchEnd) return 0;
    const end = Math.min(from + SMALL_PART, this.#searchEnd);
    const shift = this.#toAddress;
    return search.findPart(from + shift, end + shift, this.#length);
  }

  #findInWindow(from: number): number {
    const shift = this.#toAddress;
    const found = search.find(
      from + shift,
      this.#searchEnd + shift,
      this.#length,
    );
    return found === 0 ? -1 : found - shift;
  }

  #findPastWindow(bytes: Uint8Array, from: number): number {
    while (true) {
      if (this.#length >= LONG_NEEDLE && bytes.length - from >= SHORTEST_SKIP) {
        this.#skipper ??= new Skipper(this.#needle);
        const start = from;
        from = this.#skipper.skip(bytes, start);
        if (from - start >= WINDOW_SIZE / 2) continue;
      }
      const wasm = !this.#findsAll &&
        bytes.length - from >= SHORTEST_COPY + this.#length &&
        load();
      if (!wasm) return this.#findInScript(bytes, from);
      search = wasm.exports;
      this.#fillWindow(wasm.memory, bytes, from);
      const found = this.#findInWindow(from);
      if (found >= 0) return found;
      from = this.#searchEnd;
    }
  }

  #fillWindow(memory: Uint8Array, bytes: Uint8Array, from: number): void {
    if (tenant !== this.#id) memory.set(this.#needle);
    tenant = this.#id;
    const end = from + WINDOW_SIZE + this.#length - 1;
    const window = bytes.subarray(from, end);
    memory.set(window, WINDOW_ADDRESS);
    const after = WINDOW_ADDRESS + window.length;
    memory[after] = memory[after + 1] = LF;
    this.#toAddress = WINDOW_ADDRESS - from;
    this.#searchEnd = from + window.length - this.#length + 1;
  }

  /** Horspool's search, and then a look at the chunk's last bytes. */
  #findInScript(bytes: Uint8Array, from: number): number {
    const needle = this.#needle;
    const last = needle.length - 1;
    let at = from;
    if (at + last < bytes.length) {
      const shifts = this.#shifts ??= shiftTable(needle);
      do {
        const byte = bytes[at + last];
        if (byte === needle[last] && continues(bytes, at, needle)) return at;
        at += shifts[byte];
      } while (at + last < bytes.length);
    }
    while (at < bytes.length && !continues(bytes, at, needle)) at++;
    return at;
  }
}

/** Whether `bytes` holds `needle` at `at`, as far as `bytes` reaches. */
export function continues(
  bytes: Uint8Array,
  at: number,
  needle: Uint8Array,
): boolean {
  const length = Math.min(needle.length, bytes.length - at);
  for (let index = 0; index < length; index++) {
    if (bytes[at + index] !== needle[index]) return false;
  }
  return true;
}

function shiftTable(needle: Uint8Array): Uint8Array {
  const longest = Math.min(needle.length, 255);
  const shifts = new Uint8Array(256).fill(longest);
  for (let shift = longest - 1; shift > 0; shift--) {
    shifts[needle[needle.length - 1 - shift]] = shift;
  }
  return shifts;
}
