// Cuts a body into packets. Text is cut between characters, because Nexus HTTP
// Server decodes each packet by itself.
import { isUtf8 } from "../../internal/bytes.ts";
import { characterBoundary, LOOKAHEAD } from "../wire/text.ts";
import { lengthOf, type Payload, type SizedBody } from "./body.ts";

/** A body counts as text if this much of its start is UTF-8. */
const SAMPLE_BYTES = 64_000;

/** A body's packets, in order. */
export interface Packets {
  count: number;
  /** Gives the next one. Await each before asking for another. */
  next(): Promise<Payload>;
}

/** Packets hold at most `size` bytes, or one character if that is longer. */
export async function cutPackets(
  body: SizedBody,
  size: number,
): Promise<Packets> {
  const sampled = Math.min(size, SAMPLE_BYTES);
  const sample = body.size > size && await body.read(0, sampled + LOOKAHEAD);
  const isText = sample && isUtf8(sample.subarray(0, textEnd(sample, sampled)));
  let start = 0;
  async function cutNext(): Promise<Payload> {
    if (!isText) return await body.part(start, start + size);
    if (body.canSeek) {
      return await body.part(start, await seekEnd(body, start, size));
    }
    const part = await body.read(start, start + size + LOOKAHEAD);
    return part.subarray(0, textEnd(part, size));
  }
  return {
    count: isText
      ? await countText(body, size)
      : Math.max(Math.ceil(body.size / size), 1),
    async next() {
      const packet = await cutNext();
      start += lengthOf(packet);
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

/** Where the packet of text from `start` ends. Only the bytes around there are read. */
async function seekEnd(
  body: SizedBody,
  start: number,
  size: number,
): Promise<number> {
  if (body.size - start <= size) return body.size;
  const skip = Math.max(size - LOOKAHEAD - 1, 0);
  const near = await body.read(start + skip, start + size + LOOKAHEAD);
  return start + skip + textEnd(near, size - skip);
}

async function countText(body: SizedBody, size: number): Promise<number> {
  if (!body.canSeek) {
    // Enough for the worst cuts. A packet that is left over travels empty.
    const least = Math.max(size - LOOKAHEAD, 1);
    return Math.ceil((body.size - size) / least) + 1;
  }
  let count = 0;
  for (let start = 0; start < body.size; count++) {
    start = await seekEnd(body, start, size);
  }
  return count;
}
