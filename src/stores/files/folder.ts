// FileStore's folder: what each change of state writes. docs/file-store.md has the format.
// These writes are small, and do not wait, so that each step stays atomic.
import { ignore } from "../../internal/errors.ts";
import { join } from "../../internal/std.ts";
import type { SplitCaller } from "../contract.ts";
import type { Mark, MarkJournal } from "../rules/markers.ts";
import type { Journal, Opening, Transfer, Upload } from "../rules/transfer.ts";
import {
  explainWrite,
  type Piece,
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

/** It is in the folder's name too, so that releases with different formats never meet. */
export const FORMAT_VERSION = 1;

/** Each packet takes memory and an inode, so this many must fill the store. */
const MOST_PACKETS = 1_000_000;
const LARGEST_LEAST_COST = 256 * 1024;
/** `maxTransfers` bounds these. */
const CHEAP_PACKETS = 100;
/** Tells a receipt from the record of a run, which a mark holds for a moment. */
const RECEIPT = "receipt ";

/** The folder of one store, which it holds alone. */
export class Folder implements Journal<Piece> {
  readonly root: string;
  readonly marks: MarkJournal;
  readonly notes: NoteFiles = new NoteFiles(this.pathOf.bind(this));
  #lock: Deno.FsFile;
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
    const pathOf = ({ name, marker, expiry }: Mark): string =>
      join(this.root, "marks", `${name}.${marker}.${expiry}`);
    this.marks = {
      nameOf: (scope) => createHash("sha256").update(scope).digest("hex"),
      add: (mark, name) => {
        // A full disk may refuse a new file, so the record of the run becomes the mark.
        if (name) {
          quietly(() =>
            Deno.renameSync(this.pathOf({ name }, "running.json"), pathOf(mark))
          );
        }
        const text = mark.receipt === undefined
          ? ""
          : `${RECEIPT}${mark.receipt}\n`;
        quietly(() => Deno.writeTextFileSync(pathOf(mark), text, PRIVATE_FILE));
      },
      remove: (mark) => quietly(() => Deno.removeSync(pathOf(mark))),
      receiptOf: (mark) => {
        let text = "";
        quietly(() => text = Deno.readTextFileSync(pathOf(mark)));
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
  draftPath({ transfer, name }: Upload<Piece>): string {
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

  savePacket(upload: Upload<Piece>): void {
    Deno.renameSync(
      this.draftPath(upload),
      this.packetPath(upload.transfer, upload.index),
    );
  }

  saveRunning(transfer: Opening): void {
    // A rename needs no room on the disk.
    Deno.renameSync(
      this.pathOf(transfer, "receiving.json"),
      this.pathOf(transfer, "running.json"),
    );
  }

  saveAnswer(
    transfer: Transfer<Piece>,
    { responseId, summary, answer }: Pick<
      Transfer<Piece>,
      "responseId" | "summary" | "answer"
    >,
  ): void {
    // What a failed run wrote may be what has filled the disk.
    if (answer !== transfer.answer) {
      quietly(() => Deno.removeSync(this.pathOf(transfer, "answer")));
    }
    const saved: SavedAnswer = {
      responseId: responseId!,
      summary,
      lengths: answer.map(({ length }) => length),
      crcs: answer.map(({ crc }) => crc!),
    };
    this.#save(transfer, "answer.json", saved);
  }

  dropPacket(transfer: Opening, index: number): void {
    quietly(() => Deno.removeSync(this.packetPath(transfer, index)));
  }

  dropTransfer(transfer: Transfer<Piece>): void {
    this.notes.forget(transfer);
    // Without its state the transfer is over, whenever the rest goes.
    for (const file of ["receiving.json", "running.json"]) {
      quietly(() => Deno.removeSync(this.pathOf(transfer, file)));
    }
    this.removeSoon(this.pathOf(transfer));
  }

  /** Removes a file or folder without making anyone wait. */
  removeSoon(path: string): void {
    const removal: Promise<void> = Deno.remove(path, { recursive: true }).catch(
      ignore,
    )
      .finally(() => this.#removals.delete(removal));
    this.#removals.add(removal);
  }

  /** Frees the folder for another store. */
  async close(): Promise<void> {
    this.notes.flush();
    if (this.#removals.size > 0) await Promise.all(this.#removals);
    // A child that is being spawned shares the file, so to close it would not end the lock.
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
