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
import { Chores } from "./chores.ts";
import {
  explainWrite,
  type FileSpan,
  fixedPathOf,
  ifMissing,
  PRIVATE_FILE,
  PRIVATE_FOLDER,
  quietly,
} from "./disk.ts";
import { type Extent, lengthOf } from "./extents.ts";
import { files } from "./file_system.ts";
import { adoptFormatOne } from "./format_one.ts";
import { lockFile, type Unlock } from "./lock.ts";
import { NoteFiles } from "./notes.ts";
import type { PacketPaths } from "./packet_file.ts";

/** What the folder tells a request's body file. */
interface BodyListener {
  release(extent: Extent | undefined): void;
  forget(): void;
}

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
export const FORMAT_VERSION = 2;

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
  /** Finds a transfer's body file. Whoever keeps those files sets this. */
  bodyOf: (transfer: Transfer) => BodyListener | undefined = () => undefined;
  /** Closes and removes what an intake has written. Whoever writes that sets this. */
  dropIntake: (name: string) => void = ignore;
  #freeLock: Unlock;
  isClosed = false;
  #closing: Promise<void> | undefined;
  #unfinished = new Set<Promise<unknown>>();
  #chores = new Chores();
  /** Files that hold only a trailer, and that nothing needs any more. */
  #litter: string[] = [];

  /** Makes and locks the folder. The system frees the lock however the process ends. */
  constructor(dir: string) {
    files().mkdirSync(dir, PRIVATE_FOLDER);
    const [oldRoot, root] = [1, FORMAT_VERSION].map((version) => {
      const path = join(fixedPathOf(dir), `piecewise-v${version}`);
      files().mkdirSync(join(path, "marks"), PRIVATE_FOLDER);
      return path;
    });
    this.root = root;
    // Every format takes the lock of the first, so that no two versions use `dir` at once.
    const unlock = lockFile(join(oldRoot, "lock"));
    if (!unlock) {
      throw new Error(
        `Another FileStore is using ${dir}: give each server a folder of its own`,
      );
    }
    this.#freeLock = unlock;
    try {
      adoptFormatOne(oldRoot, root);
    } catch (error) {
      this.close();
      throw error;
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
        if (running) quietly(() => files().renameSync(running, path));
        const text = receipt === undefined ? "" : `${RECEIPT}${receipt}\n`;
        this.#chores.run(
          path,
          () => files().writeTextFileSync(path, text, PRIVATE_FILE),
        );
      },
      remove: (marker) => this.remove(pathOf(marker)),
      receiptOf: (marker) => {
        let text = "";
        try {
          text = files().readTextFileSync(pathOf(marker));
        } catch (error) {
          // A key that seemed to have no receipt would be freed for a new run.
          ifMissing(error);
        }
        const isWhole = text.startsWith(RECEIPT) && text.endsWith("\n");
        return isWhole ? text.slice(RECEIPT.length, -1) : undefined;
      },
    };
  }

  /** The path of a transfer's folder, or of a file in it. */
  pathOf({ name }: { name: string }, file = ""): string {
    return `${this.root}/${name}/${file}`;
  }

  /** The paths of the files that hold a request's packet. */
  packetPaths(transfer: { name: string }, index: number): PacketPaths {
    return {
      body: this.pathOf(transfer, "body"),
      own: this.pathOf(transfer, `${index}.packet`),
    };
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

  savePacket(intake: OpenIntake<FileSpan>): void {
    const { transfer, index } = intake;
    const { own } = this.packetPaths(transfer, index);
    rename(this.draftPath(intake), own);
    this.#chores.cancel(own);
  }

  freeReplaced(transfer: Transfer, { extent }: FileSpan): void {
    this.bodyOf(transfer)?.release(extent);
  }

  saveRunning(transfer: Opening): void {
    // A rename needs no room on most disks.
    rename(
      this.pathOf(transfer, "receiving.json"),
      this.pathOf(transfer, "running.json"),
    );
  }

  saveReopened(transfer: Transfer, requestId: number): void {
    const running = this.pathOf(transfer, "running.json");
    if (requestId === transfer.requestId) {
      return rename(running, this.pathOf(transfer, "receiving.json"));
    }
    this.saveReceiving(transfer, requestId);
    files().removeSync(running);
  }

  saveAnswer(
    transfer: Transfer,
    { responseId, summary, answer }: FinishedAnswer<FileSpan>,
  ): void {
    // What a failed run wrote may be what has filled the disk.
    if (answer !== transfer.answer) {
      this.remove(this.pathOf(transfer, "answer"));
    }
    const saved: SavedAnswer = {
      responseId,
      summary,
      lengths: answer.map(({ length }) => length),
      crcs: answer.map(({ crc }) => crc),
    };
    this.#save(transfer, "answer.json", saved);
  }

  dropPacket(transfer: Transfer, index: number, span: FileSpan): void {
    const { own } = this.packetPaths(transfer, index);
    // A run's answer must not wait for one removal for each packet.
    if (transfer.state === "running" && lengthOf(span.extent) === span.length) {
      if (this.#litter.push(own) === 1) this.closeAfter(this.#removeLitter());
    } else this.remove(own);
    this.bodyOf(transfer)?.release(span.extent);
  }

  dropTransfer(transfer: Transfer): void {
    this.notes.forget(transfer);
    this.bodyOf(transfer)?.forget();
    // Without these files a restart takes the transfer as ended, so the rest can be removed later.
    for (const file of ["receiving.json", "running.json"]) {
      this.remove(this.pathOf(transfer, file));
    }
    this.removeSoon(this.pathOf(transfer));
  }

  /** Removes a file now, or else as soon as the disk allows it. */
  remove(path: string): void {
    this.#chores.run(path, () => files().removeSync(path));
  }

  /** Removes a file or folder without making anyone wait. */
  removeSoon(path: string): void {
    const start = (): void => {
      this.closeAfter(files().remove(path, { recursive: true }))
        .catch((error) => this.#chores.retry(path, start, error));
    };
    this.#chores.run(path, start);
  }

  /** Keeps the folder locked until `work` has ended, so that it cannot touch the next store's files. */
  closeAfter<T>(work: Promise<T>): Promise<T> {
    const ended: Promise<unknown> = work.catch(ignore)
      .finally(() => this.#unfinished.delete(ended));
    this.#unfinished.add(ended);
    return work;
  }

  /** Frees the folder for another store. */
  close(): Promise<void> {
    this.isClosed = true;
    return this.#closing ??= this.#unlock();
  }

  checkOpen(): void {
    if (this.isClosed) throw new Error("The FileStore is closed");
  }

  async #removeLitter(): Promise<void> {
    for (const path of this.#litter) await files().remove(path).catch(ignore);
    this.#litter = [];
  }

  async #unlock(): Promise<void> {
    this.notes.flush();
    this.#chores.close();
    while (this.#unfinished.size > 0) await Promise.all(this.#unfinished);
    this.#freeLock();
  }

  #save(transfer: Opening, file: string, value: unknown): void {
    const draft = this.pathOf(transfer, "state.draft");
    try {
      files().mkdirSync(this.pathOf(transfer), PRIVATE_FOLDER);
      files().writeTextFileSync(draft, JSON.stringify(value), PRIVATE_FILE);
      files().renameSync(draft, this.pathOf(transfer, file));
    } catch (error) {
      quietly(() => files().removeSync(draft));
      throw explainWrite(error);
    }
  }
}

function rename(from: string, to: string): void {
  try {
    files().renameSync(from, to);
  } catch (error) {
    throw explainWrite(error);
  }
}
