// Which stretches of a file are taken, so that no two packets share a byte.

/**
 * The bytes from `start` up to `end`.
 *
 * @internal
 */
export interface Extent {
  readonly start: number;
  end: number;
}

/** The length of an extent, or 0 without one. */
export function lengthOf(extent: Extent | undefined): number {
  return extent ? extent.end - extent.start : 0;
}

/** Extents that do not overlap. An empty one is not listed. */
export class Extents {
  /** The sum of their lengths. */
  bytes = 0;
  #sorted: Extent[] = [];

  /** Where the last one ends. */
  get end(): number {
    return this.#sorted.at(-1)?.end ?? 0;
  }

  /** Makes an extent longer, unless it would then overlap another. */
  grow(extent: Extent, bytes: number): boolean {
    if (bytes === 0) return true;
    const at = this.#firstEndingAfter(extent.end);
    if (this.#sorted[at]?.start < extent.end + bytes) return false;
    if (lengthOf(extent) === 0) this.#sorted.splice(at, 0, extent);
    extent.end += bytes;
    this.bytes += bytes;
    return true;
  }

  /** Whether a stretch is free, and has an extent behind it. */
  isGap({ start, end }: Extent): boolean {
    return this.#sorted[this.#firstEndingAfter(start)]?.start >= end;
  }

  /** Frees an extent, and says whether it was listed. */
  delete(extent: Extent): boolean {
    const at = this.#firstEndingAfter(extent.start);
    if (this.#sorted[at] !== extent) return false;
    this.#sorted.splice(at, 1);
    this.bytes -= lengthOf(extent);
    return true;
  }

  #firstEndingAfter(offset: number): number {
    let [low, high] = [0, this.#sorted.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.#sorted[middle].end > offset) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}
