// Slides a window over bytes until its rolling sum is one that an index has.
// This is the hot loop wherever a local file differs from the new one.
import { rollingSum } from "./block_hasher.ts";
import { emptySlots, mix, NONE, randomSeed } from "./block_table.ts";
import type { BlockIndex } from "./parse_index.ts";

/** Finds the offsets at which a block of the index may start. */
export class SumSearch {
  readonly #index: BlockIndex;
  /** The bits of a sum that the index keeps. */
  readonly #mask: number;
  /** The same for the next block's sum, or 0 if one sum is enough. */
  readonly #nextMask: number;
  readonly #seed = randomSeed();
  /** A block for each distinct pair of sums. */
  readonly #slots: Int32Array;
  /** A Bloom filter with two bits in one word for each pair. It spares 99% of the lookups. */
  readonly #filter: Int32Array;
  readonly #filterShift: number;

  constructor(index: BlockIndex) {
    const { blockCount, sumBytes, matchesInRow } = index;
    const paired = matchesInRow > 1 && blockCount > 1;
    this.#index = index;
    this.#mask = -1 >>> 32 - 8 * sumBytes | 0;
    this.#nextMask = paired ? this.#mask : 0;
    this.#slots = emptySlots(blockCount);
    this.#filterShift = Math.clz32(Math.max(blockCount, 4096) - 1);
    this.#filter = new Int32Array(2 ** (32 - this.#filterShift));
    for (let block = 0; block < blockCount - Number(paired); block++) {
      const sum = this.#sumOf(block);
      const next = this.#sumOf(block + 1) & this.#nextMask;
      this.#slots[this.#slotOf(sum, next)] = block;
      const key = filterKey(sum, next);
      this.#filter[key >>> this.#filterShift] |= filterBits(key);
    }
  }

  /**
   * The first likely offset from `start` and before `end`, or else `end`.
   * `bytes` must go on for two blocks after `end`.
   */
  next(bytes: Uint8Array, start: number, end: number): number {
    const size = this.#index.blockSize, sizeBits = 31 - Math.clz32(size);
    const filter = this.#filter, shift = this.#filterShift;
    const mask = this.#mask, nextMask = this.#nextMask;
    let b = rollingSum(bytes, start, size), a = b >> 16;
    let nextB = rollingSum(bytes, start + size, size), nextA = nextB >> 16;
    for (let at = start; at < end; at++) {
      const sum = (a << 16 | b & 0xffff) & mask;
      const next = (nextA << 16 | nextB & 0xffff) & nextMask;
      const key = filterKey(sum, next);
      if (
        (filterBits(key) & ~filter[key >>> shift]) === 0 &&
        this.#slots[this.#slotOf(sum, next)] !== NONE
      ) return at;
      const leaving = bytes[at], crossing = bytes[at + size];
      a = a + crossing - leaving | 0;
      b = b + a - (leaving << sizeBits) | 0;
      nextA = nextA + bytes[at + 2 * size] - crossing | 0;
      nextB = nextB + nextA - (crossing << sizeBits) | 0;
    }
    return end;
  }

  #sumOf(block: number): number {
    const { records, sumBytes, hashBytes, blockCount } = this.#index;
    if (block === blockCount) return 0;
    const start = block * (sumBytes + hashBytes);
    let sum = 0;
    for (let i = 0; i < sumBytes; i++) sum = sum << 8 | records[start + i];
    return sum;
  }

  #slotOf(sum: number, next: number): number {
    const slots = this.#slots;
    const hash = mix(mix(mix(this.#seed, sum), next), this.#seed);
    for (let slot = (hash >>> 1) % slots.length;;) {
      const block = slots[slot];
      if (
        block === NONE || this.#sumOf(block) === sum &&
          (this.#sumOf(block + 1) & this.#nextMask) === next
      ) return slot;
      if (++slot === slots.length) slot = 0;
    }
  }
}

function filterKey(sum: number, next: number): number {
  return Math.imul(sum ^ (next << 16 | next >>> 16), 0x9e3779b1);
}

function filterBits(key: number): number {
  return 1 << key | 1 << (key >>> 5);
}
