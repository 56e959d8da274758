// The files of requests' packets: written, checked, read and moved. A damaged packet counts as missing.
import { isWanted } from "../rules/receiving.ts";
import type { Registry } from "../rules/registry.ts";
import type { Transfer } from "../rules/transfer.ts";
import { NoRoom } from "../conventions.ts";
import { type BodyContext, BodyFile } from "./body_file.ts";
import { explainWrite, type FileSpan, sizeOf } from "./disk.ts";
import { lengthOf } from "./extents.ts";
import { files } from "./file_system.ts";
import type { Folder } from "./folder.ts";
import { GapReclaimer } from "./gap_reclaimer.ts";
import { evacuations, extension, refills } from "./gaps.ts";
import { moveBodyFile } from "./move_body.ts";
import { likelyOffset, PacketDraft } from "./packet_draft.ts";
import { damaged, isIntact, readPacket, readTrailer } from "./packet_file.ts";

/** The packets in one folder. */
export class RequestFiles {
  #folder: Folder;
  #registry: Registry<FileSpan>;
  #context: BodyContext;
  #bodies = new WeakMap<Transfer, BodyFile>();
  #drafts = new Map<string, PacketDraft>();
  #checks = new WeakMap<Transfer, { epoch: number; done: Promise<void> }>();
  #reclaimer: GapReclaimer;
  /** The requests whose last write found the disk full. */
  #stalled = new WeakSet<Transfer>();

  constructor(folder: Folder, registry: Registry<FileSpan>) {
    this.#folder = folder;
    this.#registry = registry;
    this.#context = { folder, registry, uncountedGaps: 0 };
    this.#reclaimer = new GapReclaimer(this.#context);
    folder.bodyOf = (transfer) => this.#bodies.get(transfer);
    folder.dropIntake = (name) => this.close(name, false);
  }

  /** Counts the packets that an earlier process left. Their bytes are checked when the transfer is next used. */
  restore(transfer: Transfer<FileSpan>, indexes: number[]): void {
    const body = this.#bodyOf(transfer);
    for (const index of indexes.sort((a, b) => a - b)) {
      const path = this.#folder.packetPaths(transfer, index).own;
      const trailer = readTrailer(path);
      const extent = trailer?.placed
        ? { start: trailer.start, end: trailer.start }
        : undefined;
      if (!trailer || (extent && !body.extents.grow(extent, trailer.placed))) {
        files().removeSync(path);
        continue;
      }
      const { length, crc, tag, fileBytes } = trailer;
      const bytes = { offset: 0, length, crc, extent, fileBytes };
      this.#registry.putPacket(transfer, index, { bytes, tag });
    }
    body.trim();
  }

  /** Writes a chunk of an intake. */
  async write(intake: string, chunk: Uint8Array): Promise<void> {
    await this.#withDraft(intake, (draft) => draft.write(chunk));
  }

  /** Writes the last chunk of an intake. Gives nothing if the transfer has ended. */
  finish(
    intake: string,
    chunk: Uint8Array,
    tag: string | undefined,
  ): Promise<FileSpan | undefined> {
    return this.#withDraft(intake, async (draft) => {
      const span = await draft.finish(chunk, tag);
      const { transfer } = draft.intake;
      const mayBeLast = transfer.packets.size + 1 >= transfer.count;
      if (mayBeLast) await this.prepareRun(transfer);
      await this.check(transfer);
      const { epoch, path: body } = this.#bodyOf(transfer);
      if (span.extent && span.epoch !== epoch) {
        if (!await isIntact({ body, own: draft.path }, span)) {
          if (!draft.isEvicted) throw damaged();
        }
      }
      return Object.assign(span, { epoch });
    });
  }

  /** Throws if the intake would be kept without its bytes. Before the last one, it drops what has a wrong length. */
  prepareCommit(name: string): void {
    const draft = this.#drafts.get(name);
    if (!draft || !isWanted(this.#registry, draft.intake)) return;
    const { transfer } = draft.intake;
    if (transfer.state !== "receiving") return;
    if (draft.isEvicted) {
      throw new Error("The packet lost its place on the disk: send it again");
    }
    if (transfer.packets.size + 1 >= transfer.count) {
      this.dropWrongLengths(transfer);
    }
  }

  /** Ends the writing of an intake. */
  close(intake: string, isKept: boolean): void {
    this.#drafts.get(intake)?.close(isKept);
    this.#drafts.delete(intake);
  }

  /** Ends the writing of all intakes, and keeps none. */
  closeAll(): void {
    for (const intake of this.#drafts.keys()) this.close(intake, false);
  }

  /** Frees the places of the intakes that a take-over or a run has made needless. */
  async evictDrafts(transfer: Transfer<FileSpan>): Promise<void> {
    const needless = [...this.#drafts.values()].filter(({ intake }) =>
      intake.transfer === transfer &&
      (transfer.state !== "receiving" || !isWanted(this.#registry, intake))
    );
    await Promise.all(needless.map((draft) => draft.evict()));
  }

  /** Frees some gaps that count against the limits, and says whether it did. */
  async freeChargedGaps(transfer: Transfer<FileSpan>): Promise<boolean> {
    const body = this.#bodyOf(transfer);
    return body.hasChargedGaps &&
      await this.#reclaimer.reclaim(transfer, body, [refills, evacuations]);
  }

  /** Fills the charged gaps, which would take the room of the run's answer. */
  async prepareRun(transfer: Transfer<FileSpan>): Promise<void> {
    const body = this.#bodyOf(transfer);
    while (
      body.hasChargedGaps &&
      await this.#reclaimer.reclaim(transfer, body, [refills])
    );
  }

  /** After a request has found the disk full, moves packets into its gaps. */
  async refillIfStalled(transfer: Transfer<FileSpan>): Promise<void> {
    if (!this.#stalled.has(transfer)) return;
    const body = this.#bodyOf(transfer);
    await this.#reclaimer.reclaim(transfer, body, [refills, extension]);
    this.#stalled.delete(transfer);
  }

  /** Gives a packet in chunks, and removes it. */
  async *consume(
    transfer: Transfer<FileSpan>,
    index: number,
    span: FileSpan,
  ): AsyncIterable<Uint8Array> {
    const paths = this.#folder.packetPaths(transfer, index);
    try {
      yield* readPacket(paths, span);
    } finally {
      this.#folder.removeSoon(paths.own);
      this.#bodyOf(transfer).release(span.extent);
    }
  }

  /** Moves a running request's body to `target` and drops its packets, or gives false. */
  async move(transfer: Transfer<FileSpan>, target: string): Promise<boolean> {
    await this.evictDrafts(transfer);
    await this.#reclaimer.rest(transfer);
    this.#folder.checkOpen();
    const body = this.#bodyOf(transfer);
    if (!await moveBodyFile(transfer, body, this.#folder, target)) return false;
    this.#registry.dropPackets(transfer, () => true);
    return true;
  }

  /** Reads the packets once after a restart or another's write, and drops the damaged ones. */
  async check(transfer: Transfer<FileSpan>): Promise<void> {
    if (transfer.state !== "receiving") return;
    const epoch = this.#bodyOf(transfer).look();
    let check = this.#checks.get(transfer);
    if (check?.epoch !== epoch) {
      const done = this.#dropDamaged(transfer, epoch).catch((error) => {
        this.#checks.delete(transfer);
        throw error;
      });
      this.#checks.set(transfer, check = { epoch, done });
    }
    await check.done;
  }

  /** Drops the packets whose own files hold bytes, and have been shortened or removed. */
  dropWrongLengths(transfer: Transfer<FileSpan>): void {
    if (transfer.state !== "receiving") return;
    this.#registry.dropPackets(
      transfer,
      (index, { length, extent, fileBytes }) =>
        lengthOf(extent) < length &&
        sizeOf(this.#folder.packetPaths(transfer, index).own) !== fileBytes,
    );
  }

  async #dropDamaged(
    transfer: Transfer<FileSpan>,
    epoch: number,
  ): Promise<void> {
    const broken = new Set<FileSpan>();
    for (const [index, { bytes: span }] of transfer.packets) {
      if (span.epoch === epoch) continue;
      const paths = this.#folder.packetPaths(transfer, index);
      if (await isIntact(paths, span)) span.epoch = epoch;
      else broken.add(span);
    }
    if (transfer.state !== "receiving" || this.#folder.isClosed) return;
    this.#registry.dropPackets(transfer, (_, span) => broken.has(span));
  }

  #bodyOf(transfer: Transfer<FileSpan>): BodyFile {
    let body = this.#bodies.get(transfer);
    if (!body) {
      body = new BodyFile(transfer, this.#context);
      this.#bodies.set(transfer, body);
    }
    return body;
  }

  async #withDraft<T>(
    name: string,
    act: (draft: PacketDraft) => Promise<T>,
  ): Promise<T | undefined> {
    const intake = this.#registry.intakes.get(name);
    const hasEnded = (): boolean => intake?.transfer.state === "ended";
    if (!intake || hasEnded()) return undefined;
    const draft = this.#drafts.get(name) ?? new PacketDraft(
      intake,
      this.#folder,
      this.#bodyOf(intake.transfer),
      likelyOffset(intake),
    );
    this.#drafts.set(name, draft);
    try {
      return await act(draft);
    } catch (error) {
      if (hasEnded()) return undefined;
      const explained = explainWrite(error);
      if (explained instanceof NoRoom) this.#stalled.add(intake.transfer);
      throw explained;
    }
  }
}
