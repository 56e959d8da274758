// A request's packet on the disk. Its first bytes, as a rule all, are in the body
// file. Its own file has the rest, and then a trailer of fixed length.
import { readUpTo } from "../../internal/files.ts";
import { ignore } from "../../internal/errors.ts";
import { crc32, type FileSpan, ifMissing } from "./disk.ts";
import { lengthOf } from "./extents.ts";
import { FROM_START } from "./file_calls.ts";
import { files } from "./file_system.ts";

/** What a trailer says, and how long the file is that it ends. */
export interface Trailer {
  length: number;
  crc: number;
  tag: string | undefined;
  /** Where the packet starts in the body file, and how many of its bytes are there. */
  start: number;
  placed: number;
  fileBytes: number;
}

/** The two files that hold a packet. */
export interface PacketPaths {
  body: string;
  own: string;
}

/** The JSON `[length, crc, tag, start, placed]`, then spaces and a line feed. */
export const TRAILER_BYTES = 128;
/** Format 1 has `[length, crc, tag]` and spaces. */
const OLD_TRAILER_BYTES = 96;
const TRAILER = /^\[(\d+),(\d+),(null|"[^"]*")(?:,(\d+),(\d+))?\] *\n?$/;

const CHUNK_BYTES = 1024 * 1024;
/** While more packets than this are being read, each is read in small chunks. */
const FEW_READERS = 16;
const SMALL_CHUNK_BYTES = 64 * 1024;
let readers = 0;
const encoder = new TextEncoder();
const decoder = new TextDecoder();

/** The bytes that end a packet's own file. */
export function encodeTrailer(
  { length, crc, extent }: FileSpan,
  tag: string | undefined,
): Uint8Array {
  const fields = [length, crc, tag, extent?.start ?? 0, lengthOf(extent)];
  const text = JSON.stringify(fields).padEnd(TRAILER_BYTES - 1);
  return encoder.encode(`${text}\n`);
}

/** Reads a trailer of either format. Gives nothing if it is torn, or does not match its file's length. */
export function readTrailer(path: string): Trailer | undefined {
  const file = files().openSync(path);
  const last = new Uint8Array(TRAILER_BYTES);
  let [fileBytes, count] = [0, 0];
  try {
    fileBytes = files().statSync(path).size;
    file.seekSync(Math.max(fileBytes - last.length, 0), FROM_START);
    count = file.readSync(last) ?? 0;
  } finally {
    file.close();
  }
  const size = last.at(-1) === 0x0a ? TRAILER_BYTES : OLD_TRAILER_BYTES;
  const text = decoder.decode(last.subarray(0, count).subarray(-size));
  if (!TRAILER.test(text)) return;
  try {
    const [length, crc, tag, start = 0, placed = 0] = JSON.parse(text);
    if (fileBytes !== length - placed + size) return;
    return { length, crc, tag: tag ?? undefined, start, placed, fileBytes };
  } catch {
    return;
  }
}

/** Gives a packet in chunks. It throws before the last if the bytes are damaged. */
export async function* readPacket(
  { body, own }: PacketPaths,
  { length, crc, extent }: FileSpan,
): AsyncGenerator<Uint8Array> {
  const placed = lengthOf(extent);
  let [left, crcSoFar] = [length, 0];
  for (
    const chunks of [
      readStretch(body, extent?.start ?? 0, placed),
      readStretch(own, 0, length - placed),
    ]
  ) {
    for await (const chunk of chunks) {
      crcSoFar = crc32(chunk, crcSoFar);
      if ((left -= chunk.length) === 0 && crcSoFar !== crc) throw damaged();
      yield chunk;
    }
  }
}

/** Reads a packet, and says whether it matches its checksum. */
export async function isIntact(
  paths: PacketPaths,
  span: FileSpan,
): Promise<boolean> {
  try {
    for await (const _ of readPacket(paths, span));
    return true;
  } catch (error) {
    if ((error as Error).name !== "InvalidData") ifMissing(error);
    return false;
  }
}

/** The error for bytes that are not those that were stored. */
export function damaged(): Error {
  const Kind = globalThis.Deno?.errors.InvalidData ?? Error;
  const error = new Kind("A stored packet is damaged");
  return Object.assign(error, { name: "InvalidData" });
}

async function* readStretch(
  path: string,
  start: number,
  length: number,
): AsyncGenerator<Uint8Array> {
  if (length === 0) return;
  const file = files().openSync(path);
  const chunkBytes = ++readers > FEW_READERS ? SMALL_CHUNK_BYTES : CHUNK_BYTES;
  const readChunk = (left: number): Promise<Uint8Array> => {
    const chunk = readUpTo(file, Math.min(left, chunkBytes));
    chunk.catch(ignore);
    return chunk;
  };
  let next: Promise<Uint8Array> | undefined;
  try {
    file.seekSync(start, FROM_START);
    next = readChunk(length);
    for (let left = length; left > 0; left -= chunkBytes) {
      const chunk: Uint8Array = await next;
      // Another thread reads on while this chunk is checked and used.
      if (left > chunkBytes) next = readChunk(left - chunkBytes);
      if (chunk.length < Math.min(left, chunkBytes)) throw damaged();
      yield chunk;
    }
  } finally {
    readers--;
    await next?.catch(ignore);
    file.close();
  }
}
