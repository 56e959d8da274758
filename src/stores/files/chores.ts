// File work that no step can fail for, but that must not be lost: a file that
// stayed would take room that nothing counts, and a restart would take it for
// a part of the store's state.
import { setBackgroundTimeout, type Timer } from "../../internal/time.ts";
import { isMissing } from "./disk.ts";

const RETRY_MS = 1000;

/** Repeats the work that has failed, until the disk lets it succeed. */
export class Chores {
  /** The latest work for each path, which replaces any earlier work on it. */
  #pending = new Map<string, () => void>();
  #timer: Timer | undefined;
  #isClosed = false;

  /** Runs `act` now, and again later if it fails. Says whether it is done. */
  run(path: string, act: () => void): boolean {
    this.cancel(path);
    // The folder may be another store's by now.
    if (this.#isClosed) return false;
    try {
      act();
    } catch (error) {
      this.retry(path, act, error);
    }
    return !this.#pending.has(path);
  }

  /** Runs `act` later, unless `error` says that its file is gone. */
  retry(path: string, act: () => void, error: unknown): void {
    if (this.#isClosed || isMissing(error)) return;
    this.#pending.set(path, act);
    this.#timer ??= setBackgroundTimeout(() => this.#catchUp(), RETRY_MS);
  }

  /** Forgets the work on a path that has a new use. */
  cancel(path: string): void {
    this.#pending.delete(path);
  }

  /** Tries all work once more. The next start removes what is still left. */
  close(): void {
    for (const [path, act] of [...this.#pending]) this.run(path, act);
    this.#isClosed = true;
    clearTimeout(this.#timer);
  }

  #catchUp(): void {
    this.#timer = undefined;
    // One failure shows that the disk is not well yet. That work goes to the
    // end of the queue, so that it cannot hold up the rest for ever.
    for (const [path, act] of [...this.#pending]) {
      if (!this.run(path, act)) break;
    }
  }
}
