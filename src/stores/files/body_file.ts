// The file in which a request's packets lie at their offsets, so that it can be moved.
import type { Registry } from "../rules/registry.ts";
import type { Transfer } from "../rules/transfer.ts";
import { type FileSpan, quietly } from "./disk.ts";
import { type Extent, Extents } from "./extents.ts";
import { files } from "./file_system.ts";
import type { Folder } from "./folder.ts";

/** Holes and abandoned bytes are not counted up to this share of `maxStoredBytes`. */
const SHARE_OF_GAPS = 1 / 16;
const LEAST_GAP_BYTES = 64 * 1024;
/** A larger file is removed by another thread, because that takes a while. */
const QUICKLY_REMOVED_BYTES = 64 * 2 ** 20;
/** More than the coarsest clock of a file system, which counts in steps of two seconds. */
const BACKDATE_MS = 4000;

/** What the body files of one store share. */
export interface BodyContext {
  folder: Folder;
  registry: Registry<FileSpan>;
  /** The bytes in gaps between packets that the ledger does not count. */
  uncountedGaps: number;
}

/** Hands out extents, keeps their gaps within the limits, and notices another's writes. */
export class BodyFile {
  readonly path: string;
  readonly extents: Extents = new Extents();
  /** Rises whenever the bytes may have been damaged. A packet is trusted for one epoch. */
  epoch = 0;
  #transfer: Transfer<FileSpan>;
  #context: BodyContext;
  #gaps = { uncounted: 0, charged: 0 };
  #changes = 0;
  #isShrinking = false;
  /** The file's identity, size and time, as this process left them. */
  #stamp = "";

  constructor(transfer: Transfer<FileSpan>, context: BodyContext) {
    this.path = context.folder.pathOf(transfer, "body");
    this.#transfer = transfer;
    this.#context = context;
  }

  /** Whether some of the gaps count against the limits. */
  get hasChargedGaps(): boolean {
    return this.#gaps.charged > 0;
  }

  /**
   * Keeps the file from growing while gaps are charged. An intake that always
   * began at its end would never let it shrink.
   */
  stopGrowing(): void {
    this.#isShrinking = true;
  }

  /** Takes `bytes` more for an extent, if they are free and the limits allow it. */
  claim(extent: Extent, bytes: number, requestLength: number): boolean {
    const { state, caller: { owner, limits } } = this.#transfer;
    if (state !== "receiving") return false;
    // The file cannot shrink as it is read or as packets are replaced, so the request must fit twice.
    const room = Math.min(
      limits.maxStoredBytes,
      owner === undefined ? Infinity : limits.maxOwnerBytes,
    );
    if (2 * Math.max(extent.end + bytes, requestLength) > room) return false;
    if (this.#isShrinking && extent.end + bytes > this.extents.end) {
      return false;
    }
    const newGap = extent.end - this.extents.end;
    if (newGap > 0 && this.#gapBytes() + newGap > this.#allowedGapBytes()) {
      return false;
    }
    if (!this.extents.grow(extent, bytes)) return false;
    this.#countGaps();
    return true;
  }

  /** Frees an extent to which nothing is being written. */
  release(extent: Extent | undefined): void {
    const { end } = this.extents;
    if (!extent || !this.extents.delete(extent)) return;
    const { state } = this.#transfer;
    if (state === "ended" || this.#context.folder.isClosed) return;
    const hasShrunk = state === "receiving" && this.extents.end < end;
    if (hasShrunk || this.extents.bytes === 0) this.trim(end);
    else if (state === "receiving") this.#countGaps();
  }

  /** Cuts off what lies behind the last extent. The file has about `size` bytes. */
  trim(size = 0): void {
    const { end } = this.extents;
    this.#begin();
    quietly(() => {
      if (end > 0) return files().truncateSync(this.path, end);
      if (size <= QUICKLY_REMOVED_BYTES) return files().removeSync(this.path);
      const discarded = `${this.path}.${crypto.randomUUID()}.draft`;
      files().renameSync(this.path, discarded);
      this.#context.folder.removeSoon(discarded);
    });
    this.#end();
    this.#countGaps();
  }

  /** Runs something that changes the file, so that the change is not taken for another's. */
  async change(act: () => Promise<void>): Promise<void> {
    this.#context.folder.checkOpen();
    this.#begin();
    try {
      await this.#context.folder.closeAfter(act());
    } finally {
      this.#end();
    }
  }

  /** Gives the epoch, after starting a new one if the file is not as this process left it. */
  look(): number {
    if (this.#changes > 0) return this.epoch;
    const stamp = this.#readStamp();
    if (stamp !== this.#stamp) this.epoch++;
    this.#stamp = stamp;
    return this.epoch;
  }

  /** Gives back the file's share of the uncounted gaps, when its transfer ends. */
  forget(): void {
    this.#context.uncountedGaps -= this.#gaps.uncounted;
    this.#gaps.uncounted = 0;
  }

  #begin(): void {
    this.look();
    this.#changes++;
  }

  #end(): void {
    if (--this.#changes > 0 || this.#context.folder.isClosed) return;
    // With a time in the past, even a write in the same tick of the clock shows.
    const time = new Date(Date.now() - BACKDATE_MS);
    quietly(() => files().utimeSync(this.path, time, time));
    this.#stamp = this.#readStamp();
  }

  #readStamp(): string {
    let stamp = "";
    quietly(() => {
      const { ino, size, mtime } = files().statSync(this.path);
      stamp = `${ino} ${size} ${mtime?.getTime()}`;
    });
    return stamp;
  }

  /** A hole counts in full, because not every file system has sparse files. */
  #gapBytes(): number {
    return this.extents.end - this.extents.bytes;
  }

  #allowedGapBytes(): number {
    const share = this.#transfer.caller.limits.maxStoredBytes * SHARE_OF_GAPS;
    const ofOthers = this.#context.uncountedGaps - this.#gaps.uncounted;
    return Math.max(Math.max(Math.floor(share), LEAST_GAP_BYTES) - ofOthers, 0);
  }

  /** Charges the transfer for the gaps that exceed what is allowed. */
  #countGaps(): void {
    const uncounted = Math.min(this.#gapBytes(), this.#allowedGapBytes());
    const charged = this.#gapBytes() - uncounted;
    this.#context.uncountedGaps += uncounted - this.#gaps.uncounted;
    this.#context.registry.charge(this.#transfer, charged - this.#gaps.charged);
    this.#gaps = { uncounted, charged };
    this.#isShrinking &&= charged > 0;
  }
}
