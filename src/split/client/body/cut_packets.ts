// Cuts a body into packets. Nexus HTTP Server decodes each packet by itself and
// drops a U+FEFF at its start. Lambda and Netlify decode each packet of a text type
// too. So text is cut between characters, and never before that one.
import { isUtf8 } from "../../../internal/bytes.ts";
import {
  characterBoundary,
  continues,
  isSureCut,
  LOOKAHEAD,
  safeCut,
} from "../../../internal/text_cuts.ts";
import { type Body, lengthOf, type Payload, type SizedBody } from "./body.ts";
import { StreamBody } from "./stream_body.ts";

/** A body counts as text if this much of its start is UTF-8. */
const SAMPLE_BYTES = 64_000;
/** How far a cut may move back to be safe. */
export const MOST_SLACK = 1000;
/** A stream counts as text at a cut if this much before the cut is UTF-8. */
const TAIL_BYTES = 256;
/** How long a packet of text waits to see whether its last character is whole. */
const PEEK_MS = 50;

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

/** Cuts the packets of a request whose count is open, each to a size of its own. */
export class OpenCutter {
  #body: Body;
  #isText: Promise<boolean> | undefined;

  constructor(body: Body) {
    this.#body = body;
  }

  /** Gives the packet from `start`. A stream gives what it has after `waitMs`. */
  async cut(start: number, size: number, waitMs: number): Promise<Payload> {
    const body = this.#body;
    return body instanceof StreamBody
      ? await cutStream(body, start, size, waitMs)
      : await body.payload(start, await this.endOf(start, size));
  }

  /** Where the packet from `start` ends. The body must be one that can seek. */
  async endOf(start: number, size: number): Promise<number> {
    const body = this.#body as SizedBody;
    const isText = body.size - start > size &&
      await (this.#isText ??= startsAsText(body, SAMPLE_BYTES));
    return isText ? await findEnd(body, start, size) : start + size;
  }
}

async function cutStream(
  body: StreamBody,
  start: number,
  size: number,
  waitMs: number,
): Promise<Uint8Array> {
  const bytes = await body.read(start, start + size, waitMs);
  const end = start + bytes.length;
  if (end === body.size || !endsAsText(bytes)) return bytes;
  const next = await body.peek(end, PEEK_MS);
  if (next === "end" || (next !== undefined && isSureCut([next], 0))) {
    return bytes;
  }
  // Text never goes on inside a character that has not begun.
  if (next && continues([next], 0) && bytes.at(-1)! < 0x80) return bytes;
  let cut = bytes.length - 1;
  while (cut > 0 && !isSureCut(bytes, cut)) cut--;
  // A full packet with no place to cut must grow. Any other waits for the next.
  return cut > 0 || bytes.length < size
    ? bytes.subarray(0, cut)
    : await cutStream(body, start, size * 2, waitMs);
}

/** Whether the bytes end in UTF-8, apart from their last character, which may be cut. */
function endsAsText(bytes: Uint8Array): boolean {
  let last = bytes.length - 1;
  while (last > 0 && continues(bytes, last)) last--;
  const from = last > TAIL_BYTES
    ? characterBoundary(bytes, last - TAIL_BYTES)
    : 0;
  return last >= 0 && bytes.length - last <= LOOKAHEAD + 1 &&
    isUtf8(bytes.subarray(from, last));
}

async function startsAsText(body: SizedBody, size: number): Promise<boolean> {
  const length = Math.min(size, SAMPLE_BYTES);
  const sample = await body.read(0, length + LOOKAHEAD);
  return isUtf8(
    sample.subarray(
      0,
      characterBoundary(sample, Math.min(length, sample.length)),
    ),
  );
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
