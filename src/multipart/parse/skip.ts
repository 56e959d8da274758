// Skips stretches that cannot hold a long needle, without reading most of them.
// Any copy of the needle covers four whole bytes at one of the probes, so a
// probe that matches no four bytes of the needle clears all that is near it.

const TABLE_BITS = 11;
const LONGEST_STRIDE = 64;
const LONGEST_SPAN = 65_536;

/** Probes chunks for the traces of one needle. */
export class Skipper {
  #stride: number;
  /** A perfect hash table of the needle's four-byte words. */
  #words = new Int32Array(1 << TABLE_BITS);
  #factor: number;

  /** The needle needs at least four bytes. */
  constructor(needle: Uint8Array) {
    this.#stride = Math.min(needle.length - 3, LONGEST_STRIDE);
    const view = new DataView(needle.buffer, needle.byteOffset);
    const words = Array.from(
      { length: this.#stride },
      (_, at) => view.getInt32(at, true),
    );
    do {
      // At least one factor in three gives each word a slot of its own.
      this.#factor = Math.random() * 2 ** 32 | 1;
      this.#words.fill(words[0]);
      for (const word of words) this.#words[slot(word, this.#factor)] = word;
    } while (
      words.some((word) => this.#words[slot(word, this.#factor)] !== word)
    );
  }

  /** An index before which, from `from` on, no needle starts. */
  skip(bytes: Uint8Array, from: number): number {
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    const [words, factor, stride] = [this.#words, this.#factor, this.#stride];
    const start = from + stride - 1;
    // Memory delivers four streams faster than one.
    const span = Math.min(bytes.length - 4 - start, LONGEST_SPAN);
    const lane = Math.floor(span / stride / 4) * stride;
    for (let probe = start; probe < start + lane; probe += stride) {
      const a = view.getInt32(probe, true);
      const b = view.getInt32(probe + lane, true);
      const c = view.getInt32(probe + 2 * lane, true);
      const d = view.getInt32(probe + 3 * lane, true);
      if (
        words[slot(a, factor)] === a || words[slot(b, factor)] === b ||
        words[slot(c, factor)] === c || words[slot(d, factor)] === d
      ) return probe - stride + 1;
    }
    return from + 4 * lane;
  }
}

function slot(word: number, factor: number): number {
  return Math.imul(word, factor) >>> (32 - TABLE_BITS);
}
