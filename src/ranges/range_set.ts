/** The offsets of a first and a last byte, both included. */
export type ByteRange = [first: number, last: number];

/** A set of byte offsets, kept as ascending ranges that do not touch. */
export class RangeSet {
  /** How many bytes are in the set. */
  size = 0;
  #ranges: ByteRange[] = [];

  /** The ranges may overlap, and come in any order. */
  constructor(ranges: readonly Readonly<ByteRange>[] = []) {
    for (const range of ranges.toSorted((a, b) => a[0] - b[0])) {
      this.add(range[0], range[1]);
    }
  }

  /** A copy of the ranges. */
  list(): ByteRange[] {
    return this.#ranges.map(([first, last]) => [first, last]);
  }

  /** Adds the bytes from `first` to `last`. */
  add(first: number, last: number): void {
    if (last < first) return;
    this.#replace(first - 1, last + 1, (near) => [[
      Math.min(first, near[0]?.[0] ?? first),
      Math.max(last, near.at(-1)?.[1] ?? last),
    ]]);
  }

  /** Removes the bytes from `first` to `last`. */
  delete(first: number, last: number): void {
    if (last < first) return;
    this.#replace(first, last, (hit) => {
      if (hit.length === 0) return [];
      const ends: ByteRange[] = [[hit[0][0], first - 1], [
        last + 1,
        hit.at(-1)![1],
      ]];
      return ends.filter((end) => end[0] <= end[1]);
    });
  }

  /** The first range that ends at or after `offset`. */
  next(offset: number): Readonly<ByteRange> | undefined {
    return this.#ranges[this.#indexOf(offset)];
  }

  /** The stretches of `ranges` that are not in the set. */
  missing(ranges: ByteRange[]): ByteRange[] {
    const gaps: ByteRange[] = [];
    for (let [first, last] of ranges) {
      while (first <= last) {
        const [start, end] = this.next(first) ?? [Infinity, Infinity];
        if (start > first) gaps.push([first, Math.min(start - 1, last)]);
        first = end + 1;
        if (first === Infinity) break;
      }
    }
    return gaps;
  }

  #indexOf(offset: number): number {
    let [low, high] = [0, this.#ranges.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.#ranges[middle][1] < offset) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  /** Swaps the ranges that meet `first` to `last` for what `change` makes of them. */
  #replace(
    first: number,
    last: number,
    change: (met: ByteRange[]) => ByteRange[],
  ): void {
    const start = this.#indexOf(first);
    let end = start;
    while (end < this.#ranges.length && this.#ranges[end][0] <= last) end++;
    const met = this.#ranges.slice(start, end);
    const made = change(met);
    this.#ranges.splice(start, end - start, ...made);
    this.size += sizeOf(made) - sizeOf(met);
  }
}

/** How many bytes the ranges hold. */
export function sizeOf(ranges: ByteRange[]): number {
  return ranges.reduce((sum, [first, last]) => sum + last - first + 1, 0);
}
