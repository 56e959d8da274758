// An answer's packets, one after another in one file.
import { readUpTo } from "../../internal/files.ts";
import { GrowingBuffer } from "../../internal/growing_buffer.ts";
import { blocks } from "../../internal/blocks.ts";
import { crc32, ifMissing, type Piece, PRIVATE_FILE } from "./disk.ts";

interface Batch {
  path: string;
  start: number;
  end: number;
  bytes: Promise<Uint8Array>;
}

/** Describes `packets` as the pieces that follow `last`. */
export function piecesOf(
  packets: Uint8Array[],
  last: Piece | undefined,
): Piece[] {
  let end = last ? last.offset + last.length : 0;
  return packets.map((packet) => {
    const { length } = packet;
    return { offset: (end += length) - length, length, crc: crc32(packet) };
  });
}

/** Adds packets to the end of the file. */
export async function appendPackets(
  path: string,
  packets: Uint8Array[],
): Promise<void> {
  const block = blocks.borrow();
  const joined = new GrowingBuffer();
  joined.moveTo(block);
  for (const packet of packets) joined.push(packet);
  await Deno.writeFile(path, joined.view(), { ...PRIVATE_FILE, append: true })
    .finally(() => blocks.giveBack(block));
}

/** Reads pieces. Neighbours that are asked for at once, as in a raw reply, share one read. */
export class AnswerReader {
  #open: Batch | undefined;

  /** Gives the bytes, or nothing if they are damaged. */
  async read(
    path: string,
    { offset, length, crc }: Piece,
  ): Promise<Uint8Array | undefined> {
    if (length === 0) return new Uint8Array();
    const open = this.#open;
    const batch = open?.path === path && open.end === offset
      ? open
      : this.#begin(path, offset);
    batch.end += length;
    const at = offset - batch.start;
    const bytes = (await batch.bytes).subarray(at, at + length);
    return bytes.length === length && crc32(bytes) === crc ? bytes : undefined;
  }

  #begin(path: string, start: number): Batch {
    const bytes = Promise.resolve().then(() => {
      this.#open = undefined;
      return readSpan(batch);
    });
    const batch: Batch = { path, start, end: start, bytes };
    return this.#open = batch;
  }
}

async function readSpan({ path, start, end }: Batch): Promise<Uint8Array> {
  const file = await Deno.open(path).catch(ifMissing);
  if (!file) return new Uint8Array();
  try {
    file.seekSync(start, Deno.SeekMode.Start);
    return await readUpTo(file, end - start);
  } finally {
    file.close();
  }
}
