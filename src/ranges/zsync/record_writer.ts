// Turns a file's bytes into the records of its index.
import {
  type BlockHasher,
  blockHasher,
  RESULT_BYTES,
  SUM_BYTES,
} from "./block_hasher.ts";
import { MAX_BLOCKS } from "./parse_index.ts";

/** A whole sum, and the longest hash that {@linkcode hashLengths} asks for. */
const KEPT_BYTES = SUM_BYTES + 8;
const PAGE_BYTES = KEPT_BYTES * 4096;

/** Keeps a long record for each block, and cuts them once the length is known. */
export class RecordWriter {
  /** The bytes written so far. */
  length = 0;
  readonly #hash: BlockHasher;
  /** The start of a block whose rest has not come. */
  readonly #partial: Uint8Array;
  readonly #pages: Uint8Array[] = [];
  #blockCount = 0;

  constructor(blockSize: number) {
    this.#hash = blockHasher("md4", blockSize);
    this.#partial = new Uint8Array(blockSize);
  }

  write(chunk: Uint8Array): void {
    const size = this.#partial.length, held = this.length % size;
    this.length += chunk.length;
    if (this.length > MAX_BLOCKS * size) {
      throw new RangeError(
        `The file has more than ${MAX_BLOCKS} blocks: raise blockSize`,
      );
    }
    if (held > 0) {
      this.#partial.set(chunk.subarray(0, size - held), held);
      if (held + chunk.length < size) return;
      this.#add(this.#partial);
      chunk = chunk.subarray(size - held);
    }
    const whole = chunk.length - chunk.length % size;
    this.#add(chunk.subarray(0, whole));
    this.#partial.set(chunk.subarray(whole));
  }

  /** Gives the records in pieces, and the three numbers of `Hash-Lengths`. */
  end(): { hashLengths: number[]; records: Uint8Array[] } {
    const size = this.#partial.length, held = this.length % size;
    if (held > 0) this.#add(this.#partial.fill(0, held));
    const lengths = hashLengths(this.#blockCount, size);
    const [, sumBytes, hashBytes] = lengths;
    const records = this.#pages.map((page, number) => {
      const rest = this.#blockCount * KEPT_BYTES - number * PAGE_BYTES;
      const end = Math.min(rest, PAGE_BYTES);
      let cut = 0;
      for (let hash = SUM_BYTES; hash < end; hash += KEPT_BYTES) {
        for (let i = -sumBytes; i < hashBytes; i++) {
          page[cut++] = page[hash + i];
        }
      }
      return page.subarray(0, cut);
    });
    return { hashLengths: lengths, records };
  }

  #add(blocks: Uint8Array): void {
    const size = this.#partial.length;
    for (let at = 0; at < blocks.length;) {
      const results = this.#hash(blocks, at, (blocks.length - at) / size);
      for (let i = 0; i < results.length; i += RESULT_BYTES, at += size) {
        const offset = this.#blockCount++ * KEPT_BYTES % PAGE_BYTES;
        if (offset === 0) this.#pages.push(new Uint8Array(PAGE_BYTES));
        this.#pages.at(-1)!.set(results.subarray(i, i + KEPT_BYTES), offset);
      }
    }
  }
}

/**
 * Sizes the records as zsync's paper does (https://zsync.moria.org.uk/paper/):
 * few hashes are computed in vain, and one update in a million has a false match.
 */
function hashLengths(blockCount: number, blockSize: number): number[] {
  const inRow = blockCount > 1 ? 2 : 1;
  const blockBits = Math.log2(blockCount + 1);
  const offsetBits = blockBits + Math.log2(blockSize);
  const sumBits = (offsetBits + Math.log2(blockSize) - 8.6) / inRow;
  const hashBits = Math.max(
    (20 + offsetBits + blockBits) / inRow,
    20 + blockBits,
  );
  const sumBytes = Math.min(Math.max(Math.ceil(sumBits / 8), 2), SUM_BYTES);
  return [inRow, sumBytes, Math.ceil(hashBits / 8)];
}
