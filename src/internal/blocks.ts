// Large buffers that are used again, because a fresh one costs a page fault for
// each 4 KiB. They make a few packets fast. A crowd does without them.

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

  /** Whether so many are lent that whoever can do without one should. */
  get isExhausted(): boolean {
    return this.#lent >= MOST_LENT;
  }

  /** Gives a buffer that may hold another's data: pass on only what you wrote. */
  borrow(): Uint8Array<ArrayBuffer> {
    this.#lent++;
    return new Uint8Array(this.#spare.pop() ?? new ArrayBuffer(this.#size));
  }

  /** Ends a loan. Nobody may use the buffer under the view any more. */
  giveBack({ buffer }: Uint8Array): void {
    this.#lent--;
    // A read that fails keeps the buffer, and leaves an empty one.
    if (buffer.byteLength !== this.#size) return;
    const own = buffer as ArrayBuffer;
    if (this.#spare.length < MOST_SPARE) this.#spare.push(own);
    // This frees it now, and not when the collector next runs.
    else own.transfer?.(0);
  }

  /** Frees the spare buffers now. */
  drain(): void {
    for (const buffer of this.#spare.splice(0)) buffer.transfer?.(0);
  }
}

/**
 * For buffers that cannot be used again, such as those that a handler gets. glibc
 * returns them to the system after each collection, and faults them in again,
 * unless it has once freed a large one: see M_MMAP_THRESHOLD in mallopt(3).
 */
export function keepFreedPages(): void {
  new ArrayBuffer(30_000_000).transfer(0);
}

/** For bytes on their way to a file. */
export const blocks: BufferPool = new BufferPool(BLOCK_BYTES);
