// Buffers that are used again, because a fresh one costs a page fault for each 4 KiB.
import { BLOCK_BYTES } from "../wire/fingerprint.ts";

const MOST_SPARE = 10;

/** Spare buffers of one size. */
export class BufferPool {
  #size: number;
  #spare: ArrayBuffer[] = [];

  constructor(size: number) {
    this.#size = size;
  }

  /** Gives a buffer that may hold another's data: pass on only what you wrote. */
  borrow(): Uint8Array<ArrayBuffer> {
    return new Uint8Array(this.#spare.pop() ?? new ArrayBuffer(this.#size));
  }

  /** Takes back the buffer under a view, which nobody may use any more. */
  giveBack({ buffer }: Uint8Array): void {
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
