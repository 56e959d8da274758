// FileStore's folder: what each change of state writes. docs/file-store.md has the format.
// These writes are small, and do not wait, so that each step stays atomic.
import { ignore } from "../../internal/errors.ts";
import { join } from "../../internal/std.ts";
import type { SplitCaller } from "../contract.ts";
import type { Marker, MarkerJournal } from "../rules/markers.ts";
import type {
  FinishedAnswer,
  Journal,
  Opening,
  OpenIntake,
  Transfer,
} from "../rules/transfer.ts";
import {
  explainWrite,
  type FileSpan,
  PRIVATE_FILE,
  PRIVATE_FOLDER,
  quietly,
} from "./disk.ts";
import { NoteFiles } from "./notes.ts";

/** What `receiving.json` and `running.json` hold. */
export interface SavedTransfer {
  version: number;
  caller: SplitCaller;
  head: string;
  /** Null while the count is open. */
  count: number | null;
  endOfLife: number;
  requestId: number;
}

/** What `answer.json` holds. */
export interface SavedAnswer {
  responseId: number;
  summary: string;
  lengths: number[];
  crcs: number[];
}

/** The folder's name has this number too, so that two formats never share a folder. */
export const FORMAT_VERSION = 1;

/**
 * Each packet takes memory and an inode, so packets are charged enough that
 * this many fill the store.
 */
const MOST_PACKETS = 1_000_000;
const LARGEST_LEAST_COST = 256 * 1024;
/** A request's first packets have no least cost, because `maxTransfers` bounds their number. */
const CHEAP_PACKETS = 100;
/**
 * This prefix tells a receipt from the text of `running.json`, which a marker's
 * file holds for a moment.
 */
const RECEIPT = "receipt ";

/** The folder of one store, which it holds alone. */
export class Folder implements Journal<FileSpan> {
  readonly root: string;
  readonly markers: MarkerJournal;
  readonly notes: NoteFiles = new NoteFiles(this.pathOf.bind(this));
  #lock: Deno.FsFile;
  isClosed = false;
  #closing: Promise<void> | undefined;
  #removals = new Set<Promise<void>>();

  /** Makes and locks the folder. The system frees the lock however the process ends. */
  constructor(dir: string) {
    Deno.mkdirSync(dir, PRIVATE_FOLDER);
    this.root = join(Deno.realPathSync(dir), `piecewise-v${FORMAT_VERSION}`);
    Deno.mkdirSync(join(this.root, "marks"), PRIVATE_FOLDER);
    this.#lock = Deno.openSync(join(this.root, "lock"), {
      ...PRIVATE_FILE,
      write: true,
      create: true,
    });
    if (!this.#lock.tryLockSync(true)) {
      this.#lock.close();
      throw new Error(
        `Another FileStore is using ${dir}: give each server a folder of its own`,
      );
    }
    const { createHash } = globalThis.process.getBuiltinModule("node:crypto");
    const pathOf = ({ name, kind, expiry }: Marker): string =>
      join(this.root, "marks", `${name}.${kind}.${expiry}`);
    this.markers = {
      nameOf: (scope) => createHash("sha256").update(scope).digest("hex"),
      add: (marker, name) => {
        const { receipt } = marker;
        const path = pathOf(marker);
        // A full disk may refuse a new file, so `running.json` is renamed to become the marker's file.
        const running = name && this.pathOf({ name }, "running.json");
        if (running) quietly(() => Deno.renameSync(running, path));
        const text = receipt === undefined ? "" : `${RECEIPT}${receipt}\n`;
        quietly(() => Deno.writeTextFileSync(path, text, PRIVATE_FILE));
      },
      remove: (marker) => quietly(() => Deno.removeSync(pathOf(marker))),
      receiptOf: (marker) => {
        let text = "";
        quietly(() => text = Deno.readTextFileSync(pathOf(marker)));
        const isWhole = text.startsWith(RECEIPT) && text.endsWith("\n");
        return isWhole ? text.slice(RECEIPT.length, -1) : undefined;
      },
    };
  }

  /** The path of a transfer's folder, or of a file in it. */
  pathOf({ name }: { name: string }, file = ""): string {
    return `${this.root}/${name}/${file}`;
  }

  /** The path of a request's packet. */
  packetPath(transfer: { name: string }, index: number): string {
    return this.pathOf(transfer, `${index}.packet`);
  }

  /** The path of a packet that is being written. */
  draftPath({ transfer, name }: OpenIntake): string {
    return this.pathOf(transfer, `${name}.draft`);
  }

  leastPacketCost({ limits }: SplitCaller, index: number): number {
    if (index < CHEAP_PACKETS) return 0;
    return Math.min(
      Math.floor(limits.maxStoredBytes / MOST_PACKETS),
      LARGEST_LEAST_COST,
    );
  }

  saveReceiving(transfer: Opening, requestId: number): void {
    const { caller, head, count, endOfLife } = transfer;
    const saved: SavedTransfer = {
      version: FORMAT_VERSION,
      caller,
      head,
      count,
      endOfLife,
      requestId,
    };
    this.#save(transfer, "receiving.json", saved);
  }

  savePacket(intake: OpenIntake): void {
    Deno.renameSync(
      this.draftPath(intake),
      this.packetPath(intake.transfer, intake.index),
    );
  }

  saveRunning(transfer: Opening): void {
    // A rename needs no room on the disk.
    Deno.renameSync(
      this.pathOf(transfer, "receiving.json"),
      this.pathOf(transfer, "running.json"),
    );
  }

  saveReopened(transfer: Transfer, requestId: number): void {
    const running = this.pathOf(transfer, "running.json");
    if (requestId === transfer.requestId) {
      return Deno.renameSync(running, this.pathOf(transfer, "receiving.json"));
    }
    this.saveReceiving(transfer, requestId);
    Deno.removeSync(running);
  }

  saveAnswer(
    transfer: Transfer,
    { responseId, summary, answer }: FinishedAnswer<FileSpan>,
  ): void {
    // What a failed run wrote may be what has filled the disk.
    if (answer !== transfer.answer) {
      quietly(() => Deno.removeSync(this.pathOf(transfer, "answer")));
    }
    const saved: SavedAnswer = {
      responseId,
      summary,
      lengths: answer.map(({ length }) => length),
      crcs: answer.map(({ crc }) => crc!),
    };
    this.#save(transfer, "answer.json", saved);
  }

  dropPacket(transfer: Opening, index: number): void {
    quietly(() => Deno.removeSync(this.packetPath(transfer, index)));
  }

  dropTransfer(transfer: Transfer): void {
    this.notes.forget(transfer);
    // Without these files a restart takes the transfer as ended, so the rest can be removed later.
    for (const file of ["receiving.json", "running.json"]) {
      quietly(() => Deno.removeSync(this.pathOf(transfer, file)));
    }
    this.removeSoon(this.pathOf(transfer));
  }

  /** Removes a file or folder without making anyone wait. */
  removeSoon(path: string): void {
    const removal: Promise<void> = Deno.remove(path, { recursive: true })
      .catch(ignore)
      .finally(() => this.#removals.delete(removal));
    this.#removals.add(removal);
  }

  /** Frees the folder for another store. */
  close(): Promise<void> {
    this.isClosed = true;
    return this.#closing ??= this.#unlock();
  }

  checkOpen(): void {
    if (this.isClosed) throw new Error("The FileStore is closed");
  }

  async #unlock(): Promise<void> {
    this.notes.flush();
    if (this.#removals.size > 0) await Promise.all(this.#removals);
    // A child process that is being spawned shares the file, so closing alone would not free the lock.
    quietly(() => this.#lock.unlockSync());
    this.#lock.close();
  }

  #save(transfer: Opening, file: string, value: unknown): void {
    const draft = this.pathOf(transfer, "state.draft");
    try {
      Deno.mkdirSync(this.pathOf(transfer), PRIVATE_FOLDER);
      Deno.writeTextFileSync(draft, JSON.stringify(value), PRIVATE_FILE);
      Deno.renameSync(draft, this.pathOf(transfer, file));
    } catch (error) {
      throw explainWrite(error);
    }
  }
}
