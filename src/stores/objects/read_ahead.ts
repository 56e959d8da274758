// Hides a bucket's delay by fetching a request's next bytes early.
import { ignore } from "../../internal/errors.ts";
import { OBJECT_BYTES } from "./object_writer.ts";

/** A stretch of a request's bytes that has not been fetched yet. */
export interface Segment {
  length: number;
  /** Gives the bytes in a buffer that nothing else uses. */
  fetch(): Promise<Uint8Array>;
}

const AHEAD_BYTES = 2 * OBJECT_BYTES;
const AHEAD_SEGMENTS = 16;

/** Gives the bytes of each segment in turn, while the next few are fetched. */
export async function* readAhead(
  segments: AsyncIterable<Segment>,
): AsyncGenerator<Uint8Array> {
  const queue: { length: number; bytes: Promise<Uint8Array> }[] = [];
  let ahead = 0;
  for await (const { length, fetch } of segments) {
    const bytes = fetch();
    bytes.catch(ignore);
    queue.push({ length, bytes });
    ahead += length;
    while (ahead > AHEAD_BYTES || queue.length > AHEAD_SEGMENTS) {
      ahead -= queue[0].length;
      yield await queue.shift()!.bytes;
    }
  }
  while (queue.length > 0) yield await queue.shift()!.bytes;
}
