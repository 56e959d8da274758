// The files of requests' packets: written, checked and read. A damaged one counts as missing.
import type { Registry } from "../rules/registry.ts";
import type { Transfer } from "../rules/transfer.ts";
import { explainWrite, type Piece, sizeOf } from "./disk.ts";
import type { Folder } from "./folder.ts";
import {
  checkPacket,
  PacketDraft,
  readPacket,
  TRAILER_BYTES,
} from "./packet_file.ts";

/** The packets in one folder. */
export class RequestFiles {
  #folder: Folder;
  #registry: Registry<Piece>;
  #drafts = new Map<string, PacketDraft>();
  #checks = new WeakMap<Transfer<Piece>, Promise<void>>();

  constructor(folder: Folder, registry: Registry<Piece>) {
    this.#folder = folder;
    this.#registry = registry;
  }

  /** Writes a part of an upload. */
  async write(upload: string, part: Uint8Array): Promise<void> {
    await this.#withDraft(upload, (draft) => draft.write(part));
  }

  /** Writes its last part. Gives nothing if its transfer has ended. */
  async finish(
    upload: string,
    part: Uint8Array,
    tag: string | undefined,
  ): Promise<Piece | undefined> {
    const piece = await this.#withDraft(
      upload,
      (draft) => draft.finish(part, tag),
    );
    const transfer = this.#registry.uploads.get(upload)?.transfer;
    if (transfer) await this.checkRestored(transfer);
    return piece;
  }

  /** Ends the writing of an upload. */
  close(upload: string, isKept: boolean): void {
    this.#drafts.get(upload)?.close(isKept);
    this.#drafts.delete(upload);
  }

  /** Gives a packet in parts, and removes its file. */
  async *consume(
    name: string,
    index: number,
    piece: Piece,
  ): AsyncIterable<Uint8Array> {
    const path = this.#folder.packetPath({ name }, index);
    try {
      yield* readPacket(path, piece);
    } finally {
      this.#folder.removeSoon(path);
    }
  }

  /** Reads the packets from before a restart, once. A loss of power may have torn any. */
  checkRestored(transfer: Transfer<Piece>): Promise<void> {
    const check = this.#checks.get(transfer) ??
      this.#readRestored(transfer).catch((error) => {
        this.#checks.delete(transfer);
        throw error;
      });
    this.#checks.set(transfer, check);
    return check;
  }

  /** Drops the packets whose files have been shortened or removed. */
  checkLengths(transfer: Transfer<Piece>): void {
    if (transfer.state !== "receiving") return;
    this.#registry.dropPackets(
      transfer,
      (index, { length }) =>
        sizeOf(this.#folder.packetPath(transfer, index)) !==
          length + TRAILER_BYTES,
    );
  }

  /** Does that if `upload` may complete its request. */
  checkBeforeLast(upload: string): void {
    const transfer = this.#registry.uploads.get(upload)?.transfer;
    if (transfer && transfer.packets.size + 1 >= transfer.count) {
      this.checkLengths(transfer);
    }
  }

  async #readRestored(transfer: Transfer<Piece>): Promise<void> {
    for (const [index, packet] of transfer.packets) {
      if (packet.bytes.crc !== undefined) continue;
      const trailer = await checkPacket(
        this.#folder.packetPath(transfer, index),
        packet.bytes.length,
      );
      [packet.bytes.crc, packet.tag] = [trailer?.crc, trailer?.tag];
    }
    this.#registry.dropPackets(transfer, (_, { crc }) => crc === undefined);
  }

  async #withDraft<T>(
    name: string,
    act: (draft: PacketDraft) => Promise<T>,
  ): Promise<T | undefined> {
    const upload = this.#registry.uploads.get(name);
    const hasEnded = (): boolean => upload?.transfer.state === "ended";
    if (!upload || hasEnded()) return undefined;
    const draft = this.#drafts.get(name) ??
      new PacketDraft(this.#folder.draftPath(upload));
    this.#drafts.set(name, draft);
    try {
      return await act(draft);
    } catch (error) {
      if (!hasEnded()) throw explainWrite(error);
    }
  }
}
