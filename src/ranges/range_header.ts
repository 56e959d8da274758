// The Range header of a request.
import { type ByteRange, RangeSet, sizeOf } from "./range_set.ts";

/** Some servers and proxies refuse a header line near 4 KiB. */
const LONGEST_HEADER = 3800;

/** Asks for the first ranges of a list: `most` at most, and as many as fit. */
export function formatRange(
  ranges: ByteRange[],
  most: number,
): { header: string; count: number } {
  const specs: string[] = [];
  let length = 0;
  for (const [first, last] of ranges.slice(0, most)) {
    const spec = `${first}-${last >= Number.MAX_SAFE_INTEGER - 1 ? "" : last}`;
    length += spec.length + 1;
    if (length > LONGEST_HEADER) break;
    specs.push(spec);
  }
  return { header: `bytes=${specs.join(",")}`, count: specs.length };
}

/**
 * The ranges that a header asks of `size` bytes, clamped and in its order.
 * They are merged if any overlap. Gives nothing if the header is to be ignored.
 */
export function parseRange(
  header: string,
  size: number,
): ByteRange[] | undefined {
  const specs = /^bytes\s*=(.*)$/i.exec(header)?.[1].split(",")
    .map((spec) => spec.trim()).filter((spec) => spec !== "");
  if (!specs?.length) return undefined;
  const ranges: ByteRange[] = [];
  for (const spec of specs) {
    const [, from, to] = /^(\d*)-(\d*)$/.exec(spec) ?? [];
    if (!from && !to) return undefined;
    const first = from ? Number(from) : Math.max(size - Number(to), 0);
    const last = from && to ? Number(to) : Infinity;
    if (last < first) return undefined;
    // The end of an empty file can be asked for, but no 206 can describe it.
    if (size === 0 && !from && Number(to) > 0) return undefined;
    if (first < size) ranges.push([first, Math.min(last, size - 1)]);
  }
  const union = new RangeSet(ranges);
  if (union.size === sizeOf(ranges)) return ranges;
  const merged = new Set(ranges.map(([first]) => union.next(first)!));
  return Array.from(merged, ([first, last]) => [first, last]);
}
