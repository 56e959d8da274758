// Cuts a body into packets. Nexus HTTP Server decodes each packet by itself and
// drops a U+FEFF at its start, so text is cut between characters, and never before that one.
import { isUtf8 } from "../../../internal/bytes.ts";
import {
  characterBoundary,
  LOOKAHEAD,
  safeCut,
} from "../../../internal/text_cuts.ts";
import { lengthOf, type Payload, type SizedBody } from "./body.ts";

/** A body counts as text if this much of its start is UTF-8. */
const SAMPLE_BYTES = 64_000;
/** How far a cut may move back to be safe. */
const MOST_SLACK = 1000;

/** A body's packets, in order. */
export interface Packets {
  count: number;
  /** Gives the next one. Await each before asking for another. */
  next(): Promise<Payload>;
}

/** Packets hold at most `size` bytes, unless the text has no safe cut near that. */
export async function cutPackets(
  body: SizedBody,
  size: number,
): Promise<Packets> {
  const isText = body.size > size && await startsAsText(body, size);
  let start = 0;
  return {
    count: isText
      ? await countText(body, size)
      : Math.max(Math.ceil(body.size / size), 1),
    async next() {
      const end = isText ? await findEnd(body, start, size) : start + size;
      const packet = await body.payload(start, end);
      start += lengthOf(packet);
      return packet;
    },
  };
}

async function startsAsText(body: SizedBody, size: number): Promise<boolean> {
  const length = Math.min(size, SAMPLE_BYTES);
  const sample = await body.read(0, length + LOOKAHEAD);
  return isUtf8(sample.subarray(0, characterBoundary(sample, length)));
}

/** The fewest bytes that a packet of text holds. */
function shortest({ canSeek }: SizedBody, size: number): number {
  // A stream's packets are counted for the worst cuts, so its slack is small. Six bytes
  // are enough to step over one U+FEFF.
  const slack = canSeek ? Infinity : Math.max(Math.floor(size / 100), 6);
  return Math.max(size - Math.min(slack, MOST_SLACK), 1);
}

/** Where the packet of text from `start` ends. Of a Blob, only the bytes around there are read. */
async function findEnd(
  body: SizedBody,
  start: number,
  size: number,
): Promise<number> {
  if (body.size - start <= size) return body.size;
  const least = start + shortest(body, size);
  const from = body.canSeek ? Math.max(least - LOOKAHEAD, start) : start;
  for (let ahead = 16;; ahead *= 4) {
    const end = Math.min(start + size + ahead, body.size);
    const bytes = await body.read(from, end);
    const cut = from + safeCut(bytes, least - from, start + size - from);
    // A cut at the end of what was read may still be followed by a U+FEFF.
    if (cut + LOOKAHEAD <= end || end === body.size) return cut;
  }
}

async function countText(body: SizedBody, size: number): Promise<number> {
  // A stream gets enough for the worst cuts. A packet that is left over travels empty.
  if (!body.canSeek) {
    return Math.ceil((body.size - size) / shortest(body, size)) + 1;
  }
  let count = 0;
  for (let start = 0; start < body.size; count++) {
    start = await findEnd(body, start, size);
  }
  return count;
}
