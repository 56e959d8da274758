// An answer's packets, one after another in one file.
import { readUpTo } from "../../internal/files.ts";
import { GrowingBuffer } from "../../internal/growing_buffer.ts";
import { blocks } from "../../internal/blocks.ts";
import {
  crc32,
  type FileSpan,
  ifMissing,
  PRIVATE_FILE,
  quietly,
} from "./disk.ts";
import { FROM_START, type OpenFile } from "./file_calls.ts";
import { files } from "./file_system.ts";

interface SharedRead {
  path: string;
  start: number;
  end: number;
  bytes: Promise<Uint8Array>;
}

/** Lays out packets with these lengths and checksums one after another, behind `last`. */
export function spansOf(
  lengths: number[],
  crcs: number[],
  last?: FileSpan,
): FileSpan[] {
  let end = endOf(last);
  return lengths.map((length, at) => {
    return { offset: (end += length) - length, length, crc: crcs[at] };
  });
}

/** Writes answers. A write that fails leaves nothing in the way of the next. */
export class AnswerFileWriter {
  /** The transfers whose files may end in a part of a write that failed. */
  #torn = new WeakSet<object>();

  /** Adds packets to the transfer's file, behind its `last` whole one. */
  async append(
    transfer: object,
    path: string,
    packets: Uint8Array[],
    last: FileSpan | undefined,
  ): Promise<void> {
    const mend = (): void => {
      try {
        files().truncateSync(path, endOf(last));
      } catch (error) {
        ifMissing(error);
      }
      this.#torn.delete(transfer);
    };
    if (this.#torn.has(transfer)) mend();
    try {
      await appendPackets(path, packets);
    } catch (error) {
      this.#torn.add(transfer);
      quietly(mend);
      throw error;
    }
  }
}

function endOf(span: FileSpan | undefined): number {
  return span ? span.offset + span.length : 0;
}

async function appendPackets(
  path: string,
  packets: Uint8Array[],
): Promise<void> {
  const block = blocks.borrow();
  const joined = new GrowingBuffer();
  joined.moveTo(block);
  for (const packet of packets) joined.push(packet);
  await files().writeFile(path, joined.view(), {
    ...PRIVATE_FILE,
    append: true,
  })
    .finally(() => blocks.giveBack(block));
}

/** Reads an answer's packets. Neighbours that are asked for at once, as in a batch, share one read. */
export class AnswerFileReader {
  #pending: SharedRead | undefined;

  /** Gives the bytes, or nothing if they are damaged. */
  async read(
    path: string,
    { offset, length, crc }: FileSpan,
  ): Promise<Uint8Array | undefined> {
    if (length === 0) return new Uint8Array();
    const pending = this.#pending;
    const shared = pending?.path === path && pending.end === offset
      ? pending
      : this.#begin(path, offset);
    shared.end += length;
    const at = offset - shared.start;
    const bytes = (await shared.bytes).subarray(at, at + length);
    return bytes.length === length && crc32(bytes) === crc ? bytes : undefined;
  }

  #begin(path: string, start: number): SharedRead {
    const bytes = Promise.resolve().then(() => {
      this.#pending = undefined;
      return readSpan(shared);
    });
    const shared: SharedRead = { path, start, end: start, bytes };
    return this.#pending = shared;
  }
}

async function readSpan({ path, start, end }: SharedRead): Promise<Uint8Array> {
  let file: OpenFile | undefined;
  try {
    file = files().openSync(path);
    file.seekSync(start, FROM_START);
    return await readUpTo(file, end - start);
  } catch (error) {
    return ifMissing(error) ?? new Uint8Array();
  } finally {
    file?.close();
  }
}
