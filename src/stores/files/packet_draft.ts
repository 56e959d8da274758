// Writes one intake: into the body file while its place there is free, and from
// then on into a file of its own. It never writes over another packet.
import { ignore } from "../../internal/errors.ts";
import { writeAll } from "../../internal/files.ts";
import type { OpenIntake } from "../rules/transfer.ts";
import type { BodyFile } from "./body_file.ts";
import { crc32, type FileSpan, PRIVATE_FILE, quietly } from "./disk.ts";
import { type Extent, lengthOf } from "./extents.ts";
import { FROM_START, type OpenFile } from "./file_calls.ts";
import { files } from "./file_system.ts";
import type { Folder } from "./folder.ts";
import { encodeTrailer, TRAILER_BYTES } from "./packet_file.ts";

/** A packet while it is written. Its own file gets its real name only when it is whole. */
export class PacketDraft {
  readonly intake: OpenIntake<FileSpan>;
  readonly path: string;
  /** Whether it has lost its place in the body file, and so cannot be kept. */
  isEvicted = false;
  #folder: Folder;
  #body: BodyFile;
  #extent: Extent | undefined;
  #files: { body?: OpenFile; own?: OpenFile } = {};
  #placing: Promise<void> | undefined;
  #length = 0;
  #crc = 0;
  #epoch: number;
  #isClosed = false;

  /**
   * Without a `start` in the body file, all bytes go into its own file. The
   * files are opened by the first write that needs them.
   */
  constructor(
    intake: OpenIntake<FileSpan>,
    folder: Folder,
    body: BodyFile,
    start: number | undefined,
  ) {
    this.intake = intake;
    this.path = folder.draftPath(intake);
    this.#folder = folder;
    this.#body = body;
    this.#epoch = body.epoch;
    if (start !== undefined) this.#extent = { start, end: start };
  }

  /** Adds a chunk. Await each before giving another. */
  async write(chunk: Uint8Array): Promise<void> {
    if (chunk.length === 0 || this.isEvicted) return;
    const extent = this.#extent;
    const isPlaced = extent && !this.#files.own &&
      this.#body.claim(extent, chunk.length, this.intake.requestLength);
    const writing = isPlaced
      ? this.#place(chunk, extent.start)
      : writeAll(this.#ownFile(), chunk);
    // The checksum is computed while another thread writes.
    this.#length += chunk.length;
    this.#crc = crc32(chunk, this.#crc);
    await writing;
  }

  /** Adds the last chunk and the trailer. */
  async finish(chunk: Uint8Array, tag: string | undefined): Promise<FileSpan> {
    await this.write(chunk);
    const placed = lengthOf(this.#extent);
    const span = {
      offset: 0,
      length: this.#length,
      crc: this.#crc,
      extent: placed > 0 ? this.#extent : undefined,
      fileBytes: this.#length - placed + TRAILER_BYTES,
      epoch: this.#epoch,
    };
    // The trailer is so short that a synchronous write is cheaper than using another thread.
    for (let rest = encodeTrailer(span, tag); rest.length > 0;) {
      rest = rest.subarray(this.#ownFile().writeSync(rest));
    }
    return span;
  }

  /** Gives up its place in the body file, once the write in progress has ended. */
  async evict(): Promise<void> {
    const extent = this.#extent;
    this.isEvicted ||= lengthOf(extent) > 0;
    this.#extent = undefined;
    if (this.#placing) await this.#placing.catch(ignore);
    quietly(() => this.#files.body?.close());
    this.#body.release(extent);
  }

  /** Closes the files. Unless the packet is kept, it frees what was written. */
  close(isKept: boolean): void {
    this.#isClosed = true;
    if (isKept) this.#extent = undefined;
    this.evict();
    quietly(() => this.#files.own?.close());
    if (!isKept && this.#files.own) this.#folder.remove(this.path);
  }

  #place(chunk: Uint8Array, start: number): Promise<void> {
    return this.#placing = this.#body.change(async () => {
      if (!this.#files.body) {
        const options = { ...PRIVATE_FILE, write: true, create: true };
        this.#files.body = files().openSync(this.#body.path, options);
        this.#files.body.seekSync(start, FROM_START);
      }
      await writeAll(this.#files.body, chunk);
    }).finally(() => this.#placing = undefined);
  }

  #ownFile(): OpenFile {
    // A write may outlast `close`, and nobody would close a file opened then.
    this.#folder.checkOpen();
    if (this.#isClosed) throw new Error("The packet has been abandoned");
    const options = { ...PRIVATE_FILE, write: true, createNew: true };
    return this.#files.own ??= files().openSync(this.path, options);
  }
}

/** Where the client says that the packet starts, or else where the one before it ends. */
export function likelyOffset(
  { index, offset, transfer }: OpenIntake<FileSpan>,
): number | undefined {
  if (index === 0) return 0;
  if (Number.isSafeInteger(offset) && offset! >= 0) return offset;
  const previous = transfer.packets.get(index - 1)?.bytes;
  if (previous?.extent) return previous.extent.start + previous.length;
  // A request that can be resumed opens with an empty packet.
  if (index === 1 && previous) return previous.length;
}
