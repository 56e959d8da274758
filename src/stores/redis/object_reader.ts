// Fetches bytes from a bucket in few requests, and checks them.
import { crc32 } from "node:zlib";
import { ignore } from "../../internal/errors.ts";
import type { RedisBodies } from "../bodies/contract.ts";
import type { Part } from "./storage.ts";
import { OBJECT_BYTES, type Place } from "./object_writer.ts";

const AHEAD_BYTES = 2 * OBJECT_BYTES;
const AHEAD_PARTS = 16;

/** Gives the bytes at each place. Neighbours share a request. Throws if any is damaged. */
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
    range.bytes ??= bodies.get(name, { start: range.start, end: range.end });
    const at = start - range.start;
    const bytes = (await range.bytes)?.subarray(at, at + length);
    if (bytes?.length === length && crc32(bytes) === crc) return bytes;
    throw new Error(`The object ${name} is ${bytes ? "damaged" : "missing"}`);
  }));
}

/** Gives the bytes of each part in turn, while the next few are fetched. */
export async function* readAhead(
  parts: AsyncIterable<Part>,
): AsyncGenerator<Uint8Array> {
  const queue: { length: number; bytes: Promise<Uint8Array> }[] = [];
  let ahead = 0;
  for await (const { length, fetch } of parts) {
    const bytes = fetch();
    bytes.catch(ignore);
    queue.push({ length, bytes });
    ahead += length;
    while (ahead > AHEAD_BYTES || queue.length > AHEAD_PARTS) {
      ahead -= queue[0].length;
      yield await queue.shift()!.bytes;
    }
  }
  while (queue.length > 0) yield await queue.shift()!.bytes;
}
