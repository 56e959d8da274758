// Finds an index's blocks in a buffer. After a match the next block most likely
// follows, so it is hashed at once. Only after a miss does the window slide.
import {
  type BlockHasher,
  blockHasher,
  RESULT_BYTES,
  SUM_BYTES,
} from "./block_hasher.ts";
import { BlockTable, NONE } from "./block_table.ts";
import type { BlockIndex } from "./parse_index.ts";
import type { SumFilter } from "./sum_filter.ts";
import { SumTable } from "./sum_table.ts";

// Rolling sums can agree at every offset while the hashes differ: a run of
// spaces has the sum of a run of zeros. To keep the time linear, each miss is
// paid for with credit that the scan earns by moving on. Without credit the
// scan skips a block, which at worst leaves more to fetch.
const MISSES_PER_BLOCK = 8;
const MAX_CREDIT_BYTES = 2 ** 23;

/** Is told that the buffer has a block's bytes at `offset`. */
type OnMatch = (block: number, offset: number) => void;

/** Reports each block of an index once, however often the buffers hold it. */
export class Matcher {
  readonly #index: BlockIndex;
  readonly #onMatch: OnMatch;
  readonly #hash: BlockHasher;
  readonly #table: BlockTable;
  readonly #filter: SumFilter;
  /** Marks the first of each group of twins that has been reported. */
  readonly #reported: Uint8Array;
  /** How many bytes may still be hashed in vain. */
  #credit = MAX_CREDIT_BYTES;

  constructor(index: BlockIndex, onMatch: OnMatch) {
    this.#index = index;
    this.#onMatch = onMatch;
    this.#hash = blockHasher(index.blockHash, index.blockSize);
    this.#table = new BlockTable(index);
    this.#filter = new SumTable(index).filter;
    this.#reported = new Uint8Array(index.blockCount);
  }

  /**
   * Looks for blocks that start from `start` and before `end`, and gives the
   * offset at which to go on. `bytes` must go on for two blocks after `end`.
   */
  scan(bytes: Uint8Array, start: number, end: number): number {
    const size = this.#index.blockSize;
    let at = this.#follow(bytes, start, end);
    while (at < end) {
      const canPay = this.#credit >= size;
      if (canPay) this.#credit -= size;
      const from = at + (canPay ? 1 : size);
      if (from >= end) return from;
      const likely = this.#filter.search(bytes, from, end);
      at = this.#follow(bytes, likely, end);
      // The block before a match is passed over when it overlaps an earlier
      // match, as at the end of a run of zeros.
      if (at > likely && likely >= size) {
        this.#follow(bytes, likely - size, likely);
      }
      const earned = (at - from) * MISSES_PER_BLOCK;
      this.#credit = Math.min(this.#credit + earned, MAX_CREDIT_BYTES);
    }
    return at;
  }

  /** Takes one block after another from `at`, and gives the offset of the first miss. */
  #follow(bytes: Uint8Array, at: number, end: number): number {
    const { blockSize, sumBytes } = this.#index;
    while (at < end) {
      const results = this.#hash(bytes, at, Math.ceil((end - at) / blockSize));
      for (let i = 0; i < results.length; i += RESULT_BYTES) {
        const first = this.#table.find(results, i + SUM_BYTES - sumBytes);
        if (first === NONE) return at;
        if (!this.#reported[first]) this.#report(first, at);
        at += blockSize;
      }
    }
    return at;
  }

  #report(first: number, offset: number): void {
    const { nextTwin } = this.#table;
    this.#reported[first] = 1;
    for (let block = first; block !== NONE; block = nextTwin[block]) {
      this.#onMatch(block, offset);
    }
  }
}
