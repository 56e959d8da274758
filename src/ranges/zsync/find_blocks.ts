// Reads local files, and hands over the blocks of an index that they hold.
import { withFile } from "../../internal/files.ts";
import { Matcher } from "./matcher.ts";
import type { BlockIndex } from "./parse_index.ts";

const READ_BYTES = 2 ** 21;
/** A match is one number, `block * OFFSETS + offset`, so that matches sort by block. */
const OFFSETS = 2 ** 28;

/** What {@linkcode findBlocks} looks for, and where it goes. */
export interface FindOptions {
  signal?: AbortSignal;
  isWanted(block: number): boolean;
  /** Takes neighbouring blocks. `bytes` is valid until the call settles, and has no padding. */
  onFound(firstBlock: number, bytes: Uint8Array): Promise<void>;
}

/**
 * Finds blocks at any offset in the files, and reports each wanted one once.
 * It stops reading when no wanted block is left. An index keeps only part of
 * each hash, so the caller must check the whole file.
 */
export async function findBlocks(
  index: BlockIndex,
  paths: string[],
  options: FindOptions,
): Promise<void> {
  const finder = new Finder(index, options);
  for (const path of paths) {
    if (finder.isDone) return;
    await withFile(path, { read: true }, (file) => finder.search(file));
  }
}

class Finder {
  readonly #index: BlockIndex;
  readonly #options: FindOptions;
  readonly #matcher: Matcher;
  readonly #buffer: Uint8Array;
  /** Where neighbours that lie apart in the buffer are put together. */
  readonly #joined: Uint8Array;
  /** The matches in the buffer that have not been handed over. */
  readonly #matches: Float64Array;
  #matchCount = 0;
  /** No block before this one is still looked for. */
  #firstMissing = 0;
  readonly #matched: Uint8Array;

  constructor(index: BlockIndex, options: FindOptions) {
    const { blockSize, blockCount } = index;
    this.#index = index;
    this.#options = options;
    this.#joined = new Uint8Array(Math.max(READ_BYTES, blockSize));
    // There is room for a block behind, two ahead, and two of padding.
    this.#buffer = new Uint8Array(this.#joined.length + 5 * blockSize);
    this.#matches = new Float64Array(blockCount);
    this.#matched = new Uint8Array(blockCount);
    this.#matcher = new Matcher(index, (block, offset) => {
      this.#matched[block] = 1;
      if (!options.isWanted(block)) return;
      this.#matches[this.#matchCount++] = block * OFFSETS + offset;
    });
  }

  get isDone(): boolean {
    for (; this.#firstMissing < this.#index.blockCount; this.#firstMissing++) {
      const block = this.#firstMissing;
      if (!this.#matched[block] && this.#options.isWanted(block)) return false;
    }
    return true;
  }

  async search(file: Deno.FsFile): Promise<void> {
    const buffer = this.#buffer, { blockSize } = this.#index;
    const room = buffer.length - 2 * blockSize;
    let filled = 0, at = 0;
    while (!this.isDone) {
      while (filled < room) {
        this.#options.signal?.throwIfAborted();
        const count = await file.read(buffer.subarray(filled, room));
        if (count === null) break;
        filled += count;
      }
      const isLast = filled < room;
      // The index pads the last block with zeros, so the file is padded too.
      if (isLast) buffer.fill(0, filled, filled + 2 * blockSize);
      at = this.#matcher.scan(
        buffer,
        at,
        isLast ? filled : filled - 2 * blockSize,
      );
      await this.#handOver();
      if (isLast) return;
      buffer.copyWithin(0, at - blockSize, filled);
      filled -= at - blockSize;
      at = blockSize;
    }
  }

  async #handOver(): Promise<void> {
    const { blockSize, length } = this.#index;
    const matches = this.#matches.subarray(0, this.#matchCount).sort();
    const blockOf = (i: number) => Math.floor(matches[i] / OFFSETS);
    const most = this.#joined.length / blockSize;
    this.#matchCount = 0;
    for (let start = 0, end = 0; start < matches.length; start = end) {
      const first = blockOf(start);
      const limit = Math.min(matches.length, start + most);
      while (end < limit && blockOf(end) === first + end - start) end++;
      const bytes = this.#bytesOf(matches.subarray(start, end));
      this.#options.signal?.throwIfAborted();
      await this.#options.onFound(
        first,
        bytes.subarray(0, length - first * blockSize),
      );
    }
  }

  #bytesOf(matches: Float64Array): Uint8Array {
    const { blockSize } = this.#index;
    const start = matches[0] % OFFSETS, size = matches.length * blockSize;
    if (
      matches.every((match, i) => match % OFFSETS === start + i * blockSize)
    ) {
      return this.#buffer.subarray(start, start + size);
    }
    matches.forEach((match, i) => {
      const offset = match % OFFSETS;
      const block = this.#buffer.subarray(offset, offset + blockSize);
      this.#joined.set(block, i * blockSize);
    });
    return this.#joined.subarray(0, size);
  }
}
