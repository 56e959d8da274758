// A request's packet in a file: its bytes, and then a trailer of fixed length.
import { readUpTo, writeAll } from "../../internal/files.ts";
import { ignore } from "../../internal/errors.ts";
import {
  crc32,
  type FileSpan,
  ifMissing,
  PRIVATE_FILE,
  quietly,
} from "./disk.ts";

/** The JSON `[length, crc, tag]`, filled up with spaces. */
export const TRAILER_BYTES = 96;

const CHUNK_BYTES = 1024 * 1024;
/** While more packets than this are being read, each is read in small chunks. */
const FEW_READERS = 16;
const SMALL_CHUNK_BYTES = 64 * 1024;
let readers = 0;
const encoder = new TextEncoder();
const decoder = new TextDecoder();

/** A packet's file while it is written. It gets its real name only when whole. */
export class PacketDraft {
  #path: string;
  #file: Deno.FsFile | undefined;
  #length = 0;
  #crc = 0;

  /** The file is made with the first write. */
  constructor(path: string) {
    this.#path = path;
  }

  /** Adds a chunk. Await each before giving another. */
  async write(chunk: Uint8Array): Promise<void> {
    this.#file ??= Deno.openSync(this.#path, {
      ...PRIVATE_FILE,
      write: true,
      createNew: true,
    });
    this.#length += chunk.length;
    this.#crc = crc32(chunk, this.#crc);
    await writeAll(this.#file, chunk);
  }

  /** Adds the last chunk and the trailer. */
  async finish(chunk: Uint8Array, tag: string | undefined): Promise<FileSpan> {
    await this.write(chunk);
    const [length, crc] = [this.#length, this.#crc];
    const trailer = JSON.stringify([length, crc, tag]).padEnd(TRAILER_BYTES);
    // The trailer is so short that a synchronous write is cheaper than using another thread.
    let rest = encoder.encode(trailer);
    while (rest.length > 0) rest = rest.subarray(this.#file!.writeSync(rest));
    return { offset: 0, length, crc };
  }

  /** Closes the file, and removes it unless it has been given its real name. */
  close(isKept: boolean): void {
    quietly(() => this.#file?.close());
    if (!isKept) quietly(() => Deno.removeSync(this.#path));
  }
}

/** Gives a packet in chunks. It throws before the last if the file is damaged. */
export async function* readPacket(
  path: string,
  { length, crc }: FileSpan,
): AsyncGenerator<Uint8Array> {
  const file = Deno.openSync(path);
  const chunkBytes = ++readers > FEW_READERS ? SMALL_CHUNK_BYTES : CHUNK_BYTES;
  const readChunk = (left: number): Promise<Uint8Array> => {
    const chunk = readUpTo(file, Math.min(left, chunkBytes));
    chunk.catch(ignore);
    return chunk;
  };
  let next = readChunk(length);
  try {
    let crcSoFar = 0;
    for (let left = length; left > 0; left -= chunkBytes) {
      const chunk = await next;
      // Another thread reads on while this chunk is checked and used.
      if (left > chunkBytes) next = readChunk(left - chunkBytes);
      crcSoFar = crc32(chunk, crcSoFar);
      if (
        chunk.length < Math.min(left, chunkBytes) ||
        (left <= chunkBytes && crcSoFar !== crc)
      ) {
        throw new Deno.errors.InvalidData("A stored packet is damaged");
      }
      yield chunk;
    }
  } finally {
    readers--;
    await next.catch(ignore);
    file.close();
  }
}

/** Reads a packet from before a restart. Gives its trailer, if it is whole. */
export async function checkPacket(
  path: string,
  length: number,
): Promise<{ crc: number; tag?: string } | undefined> {
  const file = await Deno.open(path).catch(ifMissing);
  if (!file) return undefined;
  try {
    let crc = 0;
    for (let left = length; left > 0; left -= CHUNK_BYTES) {
      crc = crc32(await readUpTo(file, Math.min(left, CHUNK_BYTES)), crc);
    }
    const trailer = decoder.decode(await readUpTo(file, TRAILER_BYTES));
    const [, said, tag] = /^(\[\d+,\d+),(null|"[^"]*")\] *$/.exec(trailer) ??
      [];
    if (said === `[${length},${crc}`) {
      return { crc, tag: JSON.parse(tag) ?? undefined };
    }
  } finally {
    file.close();
  }
}
