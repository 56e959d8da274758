// Looks blocks up by their records. Each hash table here has a random seed and
// holds equal keys once, so that no index can make a lookup slow.
import type { BlockIndex } from "./parse_index.ts";

/** Stands for no block. */
export const NONE = -1;

/** A random odd number of 32 bits. */
export function randomSeed(): number {
  return crypto.getRandomValues(new Int32Array(1))[0] | 1;
}

/** Mixes a number into a hash. */
export function mix(hash: number, value: number): number {
  hash = Math.imul(hash ^ value, 0x9e3779b1);
  return hash ^ hash >>> 15;
}

/** The empty slots of a hash table for `count` blocks. */
export function emptySlots(count: number): Int32Array {
  return new Int32Array(Math.ceil(count * 1.5) + 1).fill(NONE);
}

/** The blocks of an index, by content. Twins are blocks with equal records. */
export class BlockTable {
  readonly #records: Uint8Array;
  readonly #recordBytes: number;
  readonly #seed = randomSeed();
  /** The first of each group of twins. */
  readonly #slots: Int32Array;
  /** For each block, its next twin, or `NONE`. */
  readonly nextTwin: Int32Array;

  constructor({ records, sumBytes, hashBytes, blockCount }: BlockIndex) {
    this.#records = records;
    this.#recordBytes = sumBytes + hashBytes;
    this.#slots = emptySlots(blockCount);
    this.nextTwin = new Int32Array(blockCount);
    for (let block = blockCount - 1; block >= 0; block--) {
      const slot = this.#slotOf(records, block * this.#recordBytes);
      this.nextTwin[block] = this.#slots[slot];
      this.#slots[slot] = block;
    }
  }

  /** The first block whose record is the one in `bytes` at `start`, or `NONE`. */
  find(bytes: Uint8Array, start: number): number {
    return this.#slots[this.#slotOf(bytes, start)];
  }

  #slotOf(bytes: Uint8Array, start: number): number {
    const slots = this.#slots, records = this.#records;
    const size = this.#recordBytes;
    let hash = this.#seed;
    for (let i = 0; i < size; i++) hash = mix(hash, bytes[start + i]);
    for (let slot = (hash >>> 1) % slots.length;;) {
      if (slots[slot] === NONE) return slot;
      const record = slots[slot] * size;
      let same = 0;
      while (same < size && records[record + same] === bytes[start + same]) {
        same++;
      }
      if (same === size) return slot;
      if (++slot === slots.length) slot = 0;
    }
  }
}
