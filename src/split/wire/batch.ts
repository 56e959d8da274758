// A raw reply: one line of JSON, and then a batch of an answer's packets as bytes.
import { concat } from "../../internal/std.ts";

/** Where a batch of packets belongs. */
export interface BatchPlace {
  id: number;
  /** The index of its first packet. */
  currentPacket: number;
  maxPackets: number;
}

/** The first line of a raw reply. */
export interface BatchHead extends BatchPlace {
  /** The length of each packet. */
  sizes: number[];
}

const OPENING = '{"status":"raw",';
const LINE_FEED = 0x0a;
const encoder = new TextEncoder();
const decoder = new TextDecoder();

/** Writes a raw reply. */
export function formatBatch(
  place: BatchPlace,
  packets: Uint8Array[],
): Response {
  const sizes = packets.map(({ length }) => length);
  const line = JSON.stringify({ status: "raw", ...place, sizes, keyed: true });
  const chunks = [encoder.encode(`${line}\n`), ...packets];
  // Joining the packets would cost two copies of the batch for each call under way.
  const body = new ReadableStream<Uint8Array>({
    start(controller) {
      for (const chunk of chunks) {
        if (chunk.length > 0) controller.enqueue(chunk);
      }
      controller.close();
    },
  });
  return new Response(body, {
    headers: {
      "content-type": "application/octet-stream",
      "content-length": String(sizes.reduce((a, b) => a + b, chunks[0].length)),
      "cache-control": "no-store",
    },
  });
}

/**
 * Reads a reply that may be raw, and passes on each packet as soon as it is
 * whole, so that a connection that breaks loses little.
 */
export class BatchReader {
  /** The first line, once it has come. */
  head: BatchHead | undefined;
  /** The chunks that belong to no packet yet. If the reply is not raw, these are all its chunks. */
  chunks: Uint8Array[] = [];
  #length = 0;
  #delivered = 0;
  #mayBeRaw = true;
  #deliver: (head: BatchHead, index: number, chunks: Uint8Array[]) => void;

  /** `deliver` gets each packet, in chunks. */
  constructor(
    deliver: (head: BatchHead, index: number, chunks: Uint8Array[]) => void,
  ) {
    this.#deliver = deliver;
  }

  /** Whether the reply is raw and has brought all that it promised. */
  get isWhole(): boolean {
    return this.#delivered === this.head?.sizes.length;
  }

  /** Takes the next chunk of the reply. */
  push(chunk: Uint8Array): void {
    this.chunks.push(chunk);
    this.#length += chunk.length;
    if (!this.head && this.#mayBeRaw) this.#readHead(chunk);
    const { head } = this;
    while (head && this.#length >= head.sizes[this.#delivered]) {
      const chunks = this.#take(head.sizes[this.#delivered]);
      this.#deliver(head, head.currentPacket + this.#delivered++, chunks);
    }
  }

  #readHead(latest: Uint8Array): void {
    const at = latest.indexOf(LINE_FEED);
    if (at < 0) return;
    this.#mayBeRaw = false;
    const earlier = this.chunks.slice(0, -1);
    const line = concat([...earlier, latest.subarray(0, at + 1)]);
    this.head = parseHead(decoder.decode(line));
    if (this.head) this.#take(line.length);
  }

  #take(length: number): Uint8Array[] {
    const taken: Uint8Array[] = [];
    this.#length -= length;
    while (length > 0) {
      const chunk = this.chunks[0];
      if (chunk.length <= length) this.chunks.shift();
      else this.chunks[0] = chunk.subarray(length);
      taken.push(chunk.subarray(0, length));
      length -= chunk.length;
    }
    return taken;
  }
}

function parseHead(line: string): BatchHead | undefined {
  if (!line.startsWith(OPENING)) return undefined;
  try {
    const head: BatchHead = JSON.parse(line);
    const isSize = (size: number): boolean =>
      Number.isSafeInteger(size) && size >= 0;
    return head.sizes.length > 0 && head.sizes.every(isSize) ? head : undefined;
  } catch {
    return undefined;
  }
}
