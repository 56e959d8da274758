// Slides a window over bytes, and sifts its rolling sums through a Bloom filter.
// This is the hot loop wherever a local file differs from the new one.
import { lazyWasm } from "../../internal/wasm.ts";
import { rollingSum } from "./block_hasher.ts";
import { WASM } from "./slide_wasm.ts";

// These places and sizes are explained in slide.wat. Places count 32-bit words.
const STRETCH = 2048;
const SUMS_AT = 2048;
const NEXT_SUMS_AT = 4096;
const PASSED_AT = 8192;
const FILTER_AT = 16384;
const MAX_FILTER_WORDS = 2 ** 22;
const MIN_FILTER_WORDS = 2 ** 12;

interface Exports {
  slide(
    sum: number,
    next: number,
    mask: number,
    nextMask: number,
    blockSize: number,
    filterShift: number,
  ): number;
}

/** The sums that a filter is for: those of a block, and of the next block. */
export interface SumPairs {
  count: number;
  blockSize: number;
  /** The bits of a block's sum that count. */
  mask: number;
  /** The same for the next block's sum, or 0 if one sum is enough. */
  nextMask: number;
  /** Gives the exact answer, for the few pairs that pass the filter. */
  has(sum: number, next: number): boolean;
}

/** Keeps two bits in one word for each pair of sums, which stop 99% of the others. */
export class SumFilter {
  readonly #pairs: SumPairs;
  /** Each filter has its own instance, because it lives in that memory. */
  readonly #wasm = lazyWasm<Exports>(WASM)();
  /** The instance's memory, or as much of it as the filter needs. */
  readonly #words: Int32Array;
  readonly #shift: number;

  constructor(pairs: SumPairs) {
    const size = Math.max(pairs.count, MIN_FILTER_WORDS);
    this.#pairs = pairs;
    this.#shift = Math.clz32(Math.min(size, MAX_FILTER_WORDS) - 1);
    this.#words = this.#wasm
      ? new Int32Array(this.#wasm.memory.buffer)
      : new Int32Array(FILTER_AT + 2 ** (32 - this.#shift));
  }

  add(sum: number, next: number): void {
    const key = keyOf(sum, next);
    this.#words[FILTER_AT + (key >>> this.#shift)] |= bitsOf(key);
  }

  /**
   * The first offset from `start` and before `end` whose sums are among the
   * pairs, or else `end`. `bytes` must go on for two blocks after `end`.
   */
  search(bytes: Uint8Array, start: number, end: number): number {
    const { blockSize, mask, nextMask, has } = this.#pairs;
    let sum = rollingSum(bytes, start, blockSize);
    let next = rollingSum(bytes, start + blockSize, blockSize);
    if (!this.#wasm) return this.#searchPlainly(bytes, start, end, sum, next);
    const { memory, exports: { slide } } = this.#wasm;
    const words = this.#words;
    // Stretches overlap by an offset, whose sums start the next one.
    for (let at = start; at < end; at += STRETCH - 1) {
      for (let i = 0; i < 3; i++) {
        const from = at + i * blockSize;
        memory.set(bytes.subarray(from, from + STRETCH), i * STRETCH);
      }
      const count = slide(
        sum,
        next,
        mask,
        nextMask,
        blockSize,
        this.#shift,
      );
      for (let i = 0; i < count; i++) {
        const offset = words[PASSED_AT + i];
        sum = words[SUMS_AT + offset] & mask;
        next = words[NEXT_SUMS_AT + offset] & nextMask;
        if (has(sum, next)) return Math.min(at + offset, end);
      }
      sum = words[SUMS_AT + STRETCH - 1];
      next = words[NEXT_SUMS_AT + STRETCH - 1];
    }
    return end;
  }

  #searchPlainly(
    bytes: Uint8Array,
    start: number,
    end: number,
    b: number,
    nextB: number,
  ): number {
    const { blockSize, mask, nextMask, has } = this.#pairs;
    const words = this.#words, shift = this.#shift;
    let a = b >> 16, nextA = nextB >> 16;
    for (let at = start; at < end; at++) {
      const sum = (a << 16 | b & 0xffff) & mask;
      const next = (nextA << 16 | nextB & 0xffff) & nextMask;
      const key = keyOf(sum, next);
      const lacking = bitsOf(key) & ~words[FILTER_AT + (key >>> shift)];
      if (lacking === 0 && has(sum, next)) return at;
      const leaving = bytes[at], crossing = bytes[at + blockSize];
      a = a + crossing - leaving | 0;
      b = b + a - Math.imul(leaving, blockSize) | 0;
      nextA = nextA + bytes[at + 2 * blockSize] - crossing | 0;
      nextB = nextB + nextA - Math.imul(crossing, blockSize) | 0;
    }
    return end;
  }
}

function keyOf(sum: number, next: number): number {
  return Math.imul(sum ^ (next << 16 | next >>> 16), 0x9e3779b1);
}

function bitsOf(key: number): number {
  return 1 << key | 1 << (key >>> 5);
}
