// Large buffers that are used again, because a fresh one costs a page fault for
// each 4 KiB. Only a few are lent at once, so that memory stays bounded under load.

/** Fingerprints hash a packet in blocks of this size, so it is part of the protocol. */
export const BLOCK_BYTES = 1024 * 1024;

const MOST_SPARE = 10;
const MOST_LENT = 32;

/** Lends buffers of one size. */
export class BufferPool {
  #size: number;
  #spare: ArrayBuffer[] = [];
  #lent = 0;

  constructor(size: number) {
    this.#size = size;
  }

  /** Whether so many buffers are lent that a caller who can do without one should not borrow. */
  get isExhausted(): boolean {
    return this.#lent >= MOST_LENT;
  }

  /** Gives a buffer that may hold an earlier borrower's data, so pass on only what you wrote. */
  borrow(): Uint8Array<ArrayBuffer> {
    this.#lent++;
    return new Uint8Array(this.#spare.pop() ?? new ArrayBuffer(this.#size));
  }

  /** Ends a loan. Nobody may use the buffer under the view any more. */
  giveBack({ buffer }: Uint8Array): void {
    this.#lent--;
    // A failed read into the buffer leaves it detached, with a length of 0.
    if (buffer.byteLength !== this.#size) return;
    const own = buffer as ArrayBuffer;
    if (this.#spare.length < MOST_SPARE) this.#spare.push(own);
    // Detaching frees the memory now, and not when the collector next runs.
    else own.transfer?.(0);
  }

  /** Frees the spare buffers now. */
  drain(): void {
    for (const buffer of this.#spare.splice(0)) buffer.transfer?.(0);
  }
}

/** The buffers for bytes on their way to a file. */
export const blocks: BufferPool = new BufferPool(BLOCK_BYTES);
