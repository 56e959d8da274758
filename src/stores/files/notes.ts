// Saves how a transfer has been used: when last, what was read, and what it waits for.
// None of this is needed to open a folder, so a write that fails is ignored.
import type { NoteJournal, Notes, Transfer } from "../rules/transfer.ts";
import { PRIVATE_FILE, quietly } from "./disk.ts";
import { files } from "./file_system.ts";

/** How often the reads of one answer are saved. */
const READS_MS = 100;

/** Writes `notes.json`, `seen`, and the modification time of each transfer's folder. */
export class NoteFiles implements NoteJournal {
  #pathOf: (transfer: { name: string }, file?: string) => string;
  /** The transfers that were used since their last save, with their new reads. */
  #unsaved = new Map<Transfer, number[]>();
  #savedAt = new WeakMap<Transfer, number>();

  constructor(pathOf: (transfer: { name: string }, file?: string) => string) {
    this.#pathOf = pathOf;
  }

  touch(transfer: Transfer, firstRead?: number): void {
    const reads = this.#unsaved.get(transfer) ?? [];
    this.#unsaved.set(transfer, reads);
    if (firstRead !== undefined) reads.push(firstRead);
    // A request's packets set the folder's time as they are written.
    if (transfer.state !== "answered") return;
    const ageMs = Date.now() - (this.#savedAt.get(transfer) ?? 0);
    if (ageMs >= READS_MS) this.#saveUse(transfer);
  }

  save(transfer: Transfer): void {
    const { keepsAnswer, isRead, spareSince, receipt, wait, mayBeEmpty } =
      transfer;
    const notes: Notes = {
      keepsAnswer,
      isRead,
      spareSince,
      receipt,
      endsBy: transfer.endsBy,
      wait,
      mayBeEmpty,
    };
    const draft = this.#pathOf(transfer, "notes.draft");
    quietly(() => {
      files().writeTextFileSync(draft, JSON.stringify(notes), PRIVATE_FILE);
      files().renameSync(draft, this.#pathOf(transfer, "notes.json"));
    });
    this.#saveUse(transfer);
  }

  /** Saves nothing more of a transfer that has ended. */
  forget(transfer: Transfer): void {
    this.#unsaved.delete(transfer);
  }

  flush(): void {
    for (const transfer of this.#unsaved.keys()) this.#saveUse(transfer);
  }

  #saveUse(transfer: Transfer): void {
    const reads = this.#unsaved.get(transfer) ?? [];
    this.#unsaved.delete(transfer);
    this.#savedAt.set(transfer, Date.now());
    if (reads.length > 0 && !transfer.isRead) {
      const options = { ...PRIVATE_FILE, append: true };
      const text = reads.map((index) => `[${index}]`).join("");
      quietly(() =>
        files().writeTextFileSync(this.#pathOf(transfer, "seen"), text, options)
      );
    }
    const time = new Date(transfer.activeAt);
    quietly(() => files().utimeSync(this.#pathOf(transfer), time, time));
  }
}

/** The indexes in a `seen` file. One whose write was torn lacks a bracket, and is skipped. */
export function readSeen(path: string): number[] {
  const found = files().readTextFileSync(path).matchAll(/\[(\d+)\]/g);
  return Array.from(found, ([, index]) => Number(index));
}
