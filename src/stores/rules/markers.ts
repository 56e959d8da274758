// The tables of ids and of markers that stand beside the transfers.
import { setBackgroundTimeout, type Timer } from "../../internal/time.ts";
import type { SplitCaller, SplitLimits } from "../contract.ts";
import { MAX_MARKERS, randomId, scopeOf } from "../conventions.ts";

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
  /** What stays of an answer that was dropped for room. */
  receipt?: string;
}

/** Keeps marks beyond the process. No method may throw. */
export interface MarkJournal {
  /** Gives the name under which a caller's mark is kept. */
  nameOf(scope: string): string;
  /** `transfer` names the one whose end this is. */
  add(mark: Mark, transfer?: string): void;
  remove(mark: Mark): void;
  /** Gives the receipt that was added with a mark. */
  receiptOf(mark: Mark): string | undefined;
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

  /** Marks the caller's key as used, for one idle timeout from the end of its `transfer`. */
  add(
    caller: SplitCaller,
    marker: Marker,
    { transfer, receipt, endedAt = Date.now() }: {
      transfer?: string;
      receipt?: string;
      endedAt?: number;
    } = {},
  ): void {
    const expiry = endedAt + caller.limits.idleTimeoutMs;
    const mark = { name: this.#nameOf(caller), marker, expiry, receipt };
    const old = this.#marks.get(mark.name);
    this.#journal?.add(mark, transfer);
    // The journal has just replaced such a mark, and must not remove it.
    if (old?.marker === marker && old.expiry === expiry) {
      this.#marks.delete(mark.name);
    }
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
    return this.#find(caller)?.marker;
  }

  /** The receipt of the caller's key, if it has one. */
  receipt(caller: SplitCaller): string | undefined {
    const mark = this.#find(caller);
    return mark && (mark.receipt ?? this.#journal?.receiptOf(mark));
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

  #find(caller: SplitCaller): Mark | undefined {
    const mark = this.#marks.get(this.#nameOf(caller));
    return mark && mark.expiry > Date.now() ? mark : undefined;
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
