// Divides what is missing among requests.
import { type ByteRange, sizeOf } from "../range_set.ts";
import { OPEN_END } from "./options.ts";

/** Apache sends the whole file when asked for more than 200. */
export const MOST_RANGES = 100;

const PROBE_SIZE = 32 * 1024;
const SMALLEST_SHARE = 128 * 1024;
/** Bounds how long one slow connection can keep the others waiting. */
const LARGEST_SHARE = 64 * 1024 * 1024;

/** What the first request asks for: little, because all others wait for it. */
export function firstShare(missing: ByteRange[]): ByteRange[] {
  return cutShares(missing, PROBE_SIZE, MOST_RANGES).next().value ?? [];
}

/** Cuts `missing` into shares that keep `connections` equally busy. */
export function divide(
  missing: ByteRange[],
  connections: number,
  mostRanges: number,
): ByteRange[][] {
  const isOpen = missing.at(-1)![1] === OPEN_END;
  if (connections === 1 || isOpen) {
    return [...cutShares(missing, Infinity, mostRanges)];
  }
  const total = sizeOf(missing);
  const rounds = Math.ceil(total / connections / LARGEST_SHARE);
  const size = Math.max(
    Math.ceil(total / connections / rounds),
    SMALLEST_SHARE,
  );
  return [...cutShares(missing, size, mostRanges)];
}

function* cutShares(
  ranges: ByteRange[],
  size: number,
  mostRanges: number,
): Generator<ByteRange[], undefined> {
  let share: ByteRange[] = [];
  let room = size;
  for (let [first, last] of ranges) {
    while (first <= last) {
      const length = Math.min(last - first + 1, room);
      share.push([first, first + length - 1]);
      first += length;
      room -= length;
      if (room > 0 && share.length < mostRanges) continue;
      yield share;
      [share, room] = [[], size];
    }
  }
  if (share.length > 0) yield share;
}
