// The files of requests' packets: written, checked and read. A damaged one counts as missing.
import type { Registry } from "../rules/registry.ts";
import type { Transfer } from "../rules/transfer.ts";
import { explainWrite, type FileSpan, sizeOf } from "./disk.ts";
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
  #registry: Registry<FileSpan>;
  #drafts = new Map<string, PacketDraft>();
  #checks = new WeakMap<Transfer<FileSpan>, Promise<void>>();

  constructor(folder: Folder, registry: Registry<FileSpan>) {
    this.#folder = folder;
    this.#registry = registry;
  }

  /** Writes a chunk of an intake. */
  async write(intake: string, chunk: Uint8Array): Promise<void> {
    await this.#withDraft(intake, (draft) => draft.write(chunk));
  }

  /** Writes the last chunk of an intake. Gives nothing if the transfer has ended. */
  async finish(
    intake: string,
    chunk: Uint8Array,
    tag: string | undefined,
  ): Promise<FileSpan | undefined> {
    const span = await this.#withDraft(
      intake,
      (draft) => draft.finish(chunk, tag),
    );
    const transfer = this.#registry.intakes.get(intake)?.transfer;
    if (transfer) await this.checkRestored(transfer);
    return span;
  }

  /** Ends the writing of an intake. */
  close(intake: string, isKept: boolean): void {
    this.#drafts.get(intake)?.close(isKept);
    this.#drafts.delete(intake);
  }

  /** Gives a packet in chunks, and removes its file. */
  async *consume(
    name: string,
    index: number,
    span: FileSpan,
  ): AsyncIterable<Uint8Array> {
    const path = this.#folder.packetPath({ name }, index);
    try {
      yield* readPacket(path, span);
    } finally {
      this.#folder.removeSoon(path);
    }
  }

  /** Reads the packets from before a restart once, and drops any that a loss of power has torn. */
  checkRestored(transfer: Transfer<FileSpan>): Promise<void> {
    const check = this.#checks.get(transfer) ??
      this.#readRestored(transfer).catch((error) => {
        this.#checks.delete(transfer);
        throw error;
      });
    this.#checks.set(transfer, check);
    return check;
  }

  /** Drops the packets whose files have been shortened or removed. */
  dropWrongLengths(transfer: Transfer<FileSpan>): void {
    if (transfer.state !== "receiving") return;
    this.#registry.dropPackets(
      transfer,
      (index, { length }) =>
        sizeOf(this.#folder.packetPath(transfer, index)) !==
          length + TRAILER_BYTES,
    );
  }

  /** Calls `dropWrongLengths` if the intake may be the last, so that no run starts damaged. */
  checkLengthsIfLast(intake: string): void {
    const transfer = this.#registry.intakes.get(intake)?.transfer;
    if (transfer && transfer.packets.size + 1 >= transfer.count) {
      this.dropWrongLengths(transfer);
    }
  }

  async #readRestored(transfer: Transfer<FileSpan>): Promise<void> {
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
    const intake = this.#registry.intakes.get(name);
    const hasEnded = (): boolean => intake?.transfer.state === "ended";
    if (!intake || hasEnded()) return undefined;
    const draft = this.#drafts.get(name) ??
      new PacketDraft(this.#folder.draftPath(intake));
    this.#drafts.set(name, draft);
    try {
      return await act(draft);
    } catch (error) {
      if (!hasEnded()) throw explainWrite(error);
    }
  }
}
