// Cuts a body into packets. Text is cut between characters, because Nexus HTTP
// Server decodes each packet by itself.
import { characterBoundary, isUtf8, LOOKAHEAD } from "../wire/text.ts";
import type { Body } from "./body.ts";

/** A body's packets, in order. */
export interface Packets {
  count: number;
  /** Gives the next one. Await each before asking for another. */
  next(): Promise<Uint8Array>;
}

/** Packets hold at most `size` bytes, or one character if that is longer. */
export async function cutPackets(body: Body, size: number): Promise<Packets> {
  const opening = body.size > size && await body.read(0, size + LOOKAHEAD);
  const isText = opening && isUtf8(opening.subarray(0, textEnd(opening, size)));
  let start = 0;
  return {
    count: isText
      ? await countText(body, size)
      : Math.max(Math.ceil(body.size / size), 1),
    async next() {
      const part = await body.read(
        start,
        start + size + (isText ? LOOKAHEAD : 0),
      );
      const packet = isText ? part.subarray(0, textEnd(part, size)) : part;
      start += packet.length;
      return packet;
    },
  };
}

function textEnd(bytes: Uint8Array, size: number): number {
  if (bytes.length <= size) return bytes.length;
  const end = characterBoundary(bytes, size);
  // Where the text has given way to other bytes, there may be no boundary near.
  return end > size && size > LOOKAHEAD ? size : end;
}

async function countText(body: Body, size: number): Promise<number> {
  if (!body.canSeek) {
    // Enough for the worst cuts. A packet that is left over travels empty.
    const least = Math.max(size - LOOKAHEAD, 1);
    return Math.ceil((body.size - size) / least) + 1;
  }
  // Only the bytes around each cut are read.
  const skip = Math.max(size - LOOKAHEAD - 1, 0);
  let count = 0;
  for (let start = 0; start < body.size; count++) {
    if (body.size - start <= size) return count + 1;
    const near = await body.read(start + skip, start + size + LOOKAHEAD);
    start += skip + textEnd(near, size - skip);
  }
  return count;
}
