// Looks blocks up by their rolling sums.
import { emptySlots, mix, NONE, randomSeed } from "./block_table.ts";
import type { BlockIndex } from "./parse_index.ts";
import { SumFilter } from "./sum_filter.ts";

/** The sums of an index, each paired with the next block's if the index asks for that. */
export class SumTable {
  /** Finds the offsets at which a block of the index may start. */
  readonly filter: SumFilter;
  readonly #index: BlockIndex;
  readonly #nextMask: number;
  readonly #seed = randomSeed();
  /** A block for each distinct pair of sums. */
  readonly #slots: Int32Array;

  constructor(index: BlockIndex) {
    const { blockCount, blockSize, sumBytes, matchesInRow } = index;
    const paired = matchesInRow > 1 && blockCount > 1;
    const count = blockCount - Number(paired);
    const mask = -1 >>> 32 - 8 * sumBytes | 0;
    this.#index = index;
    this.#nextMask = paired ? mask : 0;
    this.#slots = emptySlots(count);
    this.filter = new SumFilter({
      count,
      blockSize,
      mask,
      nextMask: this.#nextMask,
      has: (sum, next) => this.#slots[this.#slotOf(sum, next)] !== NONE,
    });
    for (let block = 0; block < count; block++) {
      const sum = this.#sumOf(block);
      const next = this.#sumOf(block + 1) & this.#nextMask;
      this.#slots[this.#slotOf(sum, next)] = block;
      this.filter.add(sum, next);
    }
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
