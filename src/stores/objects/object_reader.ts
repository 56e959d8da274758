// Fetches bytes from a bucket in few requests, and checks them.
import { crc32 } from "./crc32.ts";
import type { RedisBodies } from "../bodies/contract.ts";
import { getCopy } from "../bodies/get_copy.ts";
import type { Place } from "./object_writer.ts";

/** Gives the bytes at each place, with one `get` for each object. Throws if any are damaged. */
export function fetchPlaces(
  bodies: RedisBodies,
  group: string,
  places: Place[],
): Promise<Uint8Array[]> {
  const ranges = new Map<
    number,
    { start: number; end: number; bytes?: Promise<Uint8Array | undefined> }
  >();
  for (const [object, start, length] of places) {
    if (length === 0) continue;
    const range = ranges.get(object) ?? { start, end: 0 };
    ranges.set(object, {
      start: Math.min(range.start, start),
      end: Math.max(range.end, start + length),
    });
  }
  return Promise.all(places.map(async ([object, start, length, crc]) => {
    if (length === 0) return new Uint8Array();
    const name = `${group}/${object}`;
    const range = ranges.get(object)!;
    range.bytes ??= getCopy(bodies, name, {
      start: range.start,
      end: range.end,
    });
    const at = start - range.start;
    const bytes = (await range.bytes)?.subarray(at, at + length);
    if (bytes?.length === length && crc32(bytes) === crc) return bytes;
    throw new Error(`The object ${name} is ${bytes ? "damaged" : "missing"}`);
  }));
}
