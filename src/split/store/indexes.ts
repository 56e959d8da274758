// The three tables that stand beside the transfers.
import { setBackgroundTimeout, type Timer } from "../../internal/time.ts";
import type { SplitCaller, SplitLimits } from "./contract.ts";
import { MAX_MARKERS, randomId, scopeOf } from "./rules.ts";

/** Hands out ids, and finds values by them. */
export class IdTable<T> {
  #values = new Map<number, T>();
  #firstFree = 0;

  /** Gives an id that is free. */
  next(style: SplitLimits["ids"]): number {
    while (this.#values.has(this.#firstFree)) this.#firstFree++;
    let id: number;
    do id = style === "random" ? randomId() : this.#firstFree; while (
      this.#values.has(id)
    );
    return id;
  }

  /** Stores `value` under `id`. */
  set(id: number, value: T): void {
    this.#values.set(id, value);
  }

  /** The value that has `id`. */
  get(id: number | undefined): T | undefined {
    return id === undefined ? undefined : this.#values.get(id);
  }

  /** Frees `id`, unless it has passed to another value since. */
  delete(id: number | undefined, value: T): void {
    if (id === undefined || this.#values.get(id) !== value) return;
    this.#values.delete(id);
    this.#firstFree = Math.min(this.#firstFree, id);
  }
}

/** What a late call for an ended transfer is told. */
export type Marker = "unknownRequest" | "interrupted";

/** A marker, under the name of its caller. */
export interface Mark {
  name: string;
  marker: Marker;
  expiry: number;
}

/** Keeps marks beyond the process. No method may throw. */
export interface MarkJournal {
  /** Gives the name under which a caller's mark is kept. */
  nameOf(scope: string): string;
  /** `transfer` names the one whose end this is. */
  add(mark: Mark, transfer?: string): void;
  remove(mark: Mark): void;
}

/** Remembers ended keyed transfers, so that a late repeat starts nothing. */
export class Markers {
  #marks = new Map<string, Mark>();
  #journal: MarkJournal | undefined;
  #timer: Timer | undefined;

  /** Each change also goes to `journal`. */
  constructor(journal?: MarkJournal) {
    this.#journal = journal;
  }

  /** Marks the caller's key as used, for one idle timeout, as its `transfer` ends. */
  add(caller: SplitCaller, marker: Marker, transfer?: string): void {
    const expiry = Date.now() + caller.limits.idleTimeoutMs;
    const mark = { name: this.#nameOf(caller), marker, expiry };
    const old = this.#marks.get(mark.name);
    if (old?.marker === marker && old.expiry === expiry) return;
    this.#journal?.add(mark, transfer);
    this.restore(mark);
  }

  /** Takes a mark that the journal already has. */
  restore(mark: Mark): void {
    // A sweep stops at the first live mark, so the newest must come last.
    this.#remove(this.#marks.get(mark.name));
    this.#marks.set(mark.name, mark);
    if (this.#marks.size > MAX_MARKERS) this.sweep(MAX_MARKERS * 0.99);
    this.#timer ??= this.#sweepIn(Math.max(mark.expiry - Date.now(), 1000));
  }

  /** The marker of the caller's key, if it has one. */
  get(caller: SplitCaller): Marker | undefined {
    const mark = this.#marks.get(this.#nameOf(caller));
    return mark && mark.expiry > Date.now() ? mark.marker : undefined;
  }

  /** Frees the caller's key. */
  delete(caller: SplitCaller): void {
    this.#remove(this.#marks.get(this.#nameOf(caller)));
  }

  /** Forgets the marks that have expired, and the oldest of too many. */
  sweep(keepAtMost = MAX_MARKERS): void {
    for (const mark of this.#marks.values()) {
      if (mark.expiry > Date.now() && this.#marks.size <= keepAtMost) break;
      this.#remove(mark);
    }
  }

  /** Stops the timer. */
  close(): void {
    clearTimeout(this.#timer);
  }

  #remove(mark: Mark | undefined): void {
    if (mark && this.#marks.delete(mark.name)) this.#journal?.remove(mark);
  }

  // Markers are not counted as stored bytes, so a long path must not swell them.
  #nameOf(caller: SplitCaller): string {
    const { key, owner, path } = caller;
    return this.#journal?.nameOf(scopeOf(caller)) ??
      JSON.stringify([key, owner?.slice(-64), path.slice(-64)]);
  }

  #sweepIn(ms: number): Timer {
    return setBackgroundTimeout(() => {
      this.sweep();
      this.#timer = this.#marks.size > 0 ? this.#sweepIn(ms) : undefined;
    }, ms);
  }
}

interface Account<T> {
  transfers: number;
  bytes: number;
  /** Transfers that may be dropped for room, oldest first. */
  spare: Set<T>;
}

function emptyAccount<T>(): Account<T> {
  return { transfers: 0, bytes: 0, spare: new Set() };
}

/** Counts what is held, in total and by each owner. */
export class Ledger<T> {
  /** The sum over all owners. */
  readonly total: Account<T> = emptyAccount();
  #owners = new Map<string, Account<T>>();
  #drop: (transfer: T) => void;

  /** `drop` must end a spare transfer and give back what it held. */
  constructor(drop: (transfer: T) => void) {
    this.#drop = drop;
  }

  /** Adds to the counts, or subtracts, whatever the limits say. */
  adjust({ owner }: SplitCaller, bytes: number, transfers = 0): void {
    this.total.bytes += bytes;
    this.total.transfers += transfers;
    if (owner === undefined) return;
    const account = this.#owners.get(owner) ?? emptyAccount();
    account.bytes += bytes;
    account.transfers += transfers;
    if (account.bytes === 0) this.#owners.delete(owner);
    else this.#owners.set(owner, account);
  }

  /** Drops spare transfers until there is room, or names the limit in the way. */
  makeRoom(caller: SplitCaller, bytes: number, transfers = 0):
    | "maxOwnerTransfers"
    | "maxOwnerBytes"
    | "maxTransfers"
    | "maxStoredBytes"
    | undefined {
    const { owner, limits } = caller;
    if (owner !== undefined) {
      const own = this.#owners.get(owner) ?? emptyAccount();
      if (!this.#fit(own, "transfers", transfers, limits.maxOwnerTransfers)) {
        return "maxOwnerTransfers";
      }
      if (!this.#fit(own, "bytes", bytes, limits.maxOwnerBytes)) {
        return "maxOwnerBytes";
      }
    }
    if (!this.#fit(this.total, "transfers", transfers, limits.maxTransfers)) {
      return "maxTransfers";
    }
    if (!this.#fit(this.total, "bytes", bytes, limits.maxStoredBytes)) {
      return "maxStoredBytes";
    }
  }

  /** Says whether `transfer` may be dropped when room is needed. */
  setSpare({ owner }: SplitCaller, transfer: T, spare: boolean): void {
    const own = owner === undefined ? undefined : this.#owners.get(owner);
    for (const account of [this.total, own]) {
      account?.spare[spare ? "add" : "delete"](transfer);
    }
  }

  #fit(
    account: Account<T>,
    measure: "transfers" | "bytes",
    amount: number,
    limit: number,
  ): boolean {
    while (account[measure] + amount > limit) {
      const [oldest] = account.spare;
      if (oldest === undefined) return false;
      this.#drop(oldest);
    }
    return true;
  }
}
