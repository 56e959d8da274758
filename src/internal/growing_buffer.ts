/** Collects chunks by copying, so that many tiny ones cost only their bytes. */
export class GrowingBuffer {
  /** Bytes collected so far. */
  length = 0;
  #bytes = new Uint8Array();
  #expected: number;

  /** An `expected` length saves copies, and is believed only as bytes arrive. */
  constructor(expected = 0) {
    this.#expected = expected;
  }

  /** Appends a copy of `chunk`. */
  push(chunk: Uint8Array): void {
    const needed = this.length + chunk.length;
    if (needed > this.#bytes.length) {
      const grown = new Uint8Array(
        needed <= this.#expected
          ? Math.min(this.#expected, needed * 16)
          : Math.max(needed, this.length * 2),
      );
      this.moveTo(grown);
    }
    this.#bytes.set(chunk, this.length);
    this.length = needed;
  }

  /** Goes on in `storage`, which must have room for the bytes so far. */
  moveTo(storage: Uint8Array<ArrayBuffer>): void {
    storage.set(this.view());
    this.#bytes = storage;
  }

  /** The bytes so far, without a copy. */
  view(): Uint8Array<ArrayBuffer> {
    return this.#bytes.subarray(0, this.length);
  }

  /** Gives the bytes in a buffer of their exact size, and starts afresh. */
  take(): Uint8Array<ArrayBuffer> {
    const full = this.length === this.#bytes.length;
    const bytes = full ? this.#bytes : this.#bytes.slice(0, this.length);
    this.#bytes = new Uint8Array();
    this.length = 0;
    return bytes;
  }
}
