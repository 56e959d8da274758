/** What is needed of a file. A `Deno.FsFile` has it, unless opened to append. */
export interface SeekableFile {
  /** Moves to `offset`. `whence` is always 0, for the start of the file. */
  seek(offset: number, whence: 0): number | Promise<number>;
  /** Writes some of `bytes`, and says how many. */
  write(bytes: Uint8Array): number | Promise<number>;
  /** Sets the file's length. */
  truncate(length: number): void | Promise<void>;
}

/** Writes at offsets, and seeks only when it must. */
export class FileCursor {
  #file: SeekableFile;
  #offset = -1;

  /** Nobody else may move in `file` meanwhile. */
  constructor(file: SeekableFile) {
    this.#file = file;
  }

  /** Writes at least one of `bytes`, and says how many. */
  async write(offset: number, bytes: Uint8Array): Promise<number> {
    if (offset !== this.#offset) await this.#file.seek(offset, 0);
    const count = await this.#file.write(bytes);
    if (!(count > 0)) {
      throw new Error(
        `Cannot write at offset ${offset}: the file takes no bytes`,
      );
    }
    this.#offset = offset + count;
    return count;
  }
}
