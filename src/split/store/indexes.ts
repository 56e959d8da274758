// The three tables that MemoryStore keeps beside its transfers.
import { setBackgroundTimeout, type Timer } from "../../internal/time.ts";
import type { SplitCaller, SplitLimits } from "./contract.ts";
import { MAX_MARKERS, randomId } from "./rules.ts";

/** Hands out ids, and finds values by them. */
export class IdTable<T> {
  #values = new Map<number, T>();
  #firstFree = 0;

  /** Stores `value` under a new id. */
  add(value: T, style: SplitLimits["ids"]): number {
    let id: number;
    do id = style === "random" ? randomId() : this.#firstFree++; while (
      this.#values.has(id)
    );
    this.#values.set(id, value);
    return id;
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

/** Remembers ended keyed transfers, so that a late repeat starts nothing. */
export class Markers {
  #entries = new Map<string, { marker: Marker; expiry: number }>();
  #timer: Timer | undefined;

  /** Marks the caller's key as used, for one idle timeout. */
  add(caller: SplitCaller, marker: Marker): void {
    const { idleTimeoutMs } = caller.limits;
    const name = markerName(caller);
    // A sweep stops at the first live entry, so the newest must come last.
    this.#entries.delete(name);
    this.#entries.set(name, { marker, expiry: Date.now() + idleTimeoutMs });
    if (this.#entries.size > MAX_MARKERS) this.sweep(MAX_MARKERS * 0.99);
    this.#timer ??= this.#sweepIn(idleTimeoutMs);
  }

  /** The marker of the caller's key, if it has one. */
  get(caller: SplitCaller): Marker | undefined {
    const entry = this.#entries.get(markerName(caller));
    return entry && entry.expiry > Date.now() ? entry.marker : undefined;
  }

  /** Forgets the markers that have expired, and the oldest of too many. */
  sweep(keepAtMost = MAX_MARKERS): void {
    for (const [name, { expiry }] of this.#entries) {
      if (expiry > Date.now() && this.#entries.size <= keepAtMost) break;
      this.#entries.delete(name);
    }
  }

  #sweepIn(ms: number): Timer {
    return setBackgroundTimeout(() => {
      this.sweep();
      this.#timer = this.#entries.size > 0 ? this.#sweepIn(ms) : undefined;
    }, ms);
  }
}

// Markers are not counted as stored bytes, so a long path must not swell them.
function markerName({ key, owner, path }: SplitCaller): string {
  return JSON.stringify([key, owner?.slice(-64), path.slice(-64)]);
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

  /** Adds to the counts if room can be made, or names the limit in the way. */
  claim(caller: SplitCaller, bytes: number, transfers = 0):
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
    this.adjust(caller, bytes, transfers);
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
