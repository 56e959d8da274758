import { setBackgroundTimeout, type Timer } from "../../internal/time.ts";
import type { SplitCaller } from "../contract.ts";
import { MAX_MARKERS, scopeOf } from "../conventions.ts";
import { shortNameOf } from "./short_name.ts";

/** What a late call for an ended transfer is told. */
export type MarkerKind = "unknownRequest" | "interrupted";

/** The record that a key was used. Its `name` stands for the caller. */
export interface Marker {
  name: string;
  kind: MarkerKind;
  expiry: number;
  /** What stays of an answer that was dropped for room. */
  receipt?: string;
}

/** Keeps markers beyond the process. Only `receiptOf` may throw. */
export interface MarkerJournal {
  /** Gives the name under which a caller's marker is kept. */
  nameOf(scope: string): string;
  /** Saves a marker. `transfer` names the transfer that has just ended, if there is one. */
  add(marker: Marker, transfer?: string): void;
  remove(marker: Marker): void;
  /** Gives the receipt that was added with a marker. */
  receiptOf(marker: Marker): string | undefined;
}

/** Remembers ended keyed transfers, so that a late repeat starts nothing. */
export class Markers {
  #markers = new Map<string, Marker>();
  #journal: MarkerJournal | undefined;
  #timer: Timer | undefined;

  /** Each change also goes to `journal`. */
  constructor(journal?: MarkerJournal) {
    this.#journal = journal;
  }

  /** Marks the caller's key as used, for one idle timeout from the end of its `transfer`. */
  add(
    caller: SplitCaller,
    kind: MarkerKind,
    { transfer, receipt, endedAt = Date.now(), endsBy = Infinity }: {
      transfer?: string;
      receipt?: string;
      endedAt?: number;
      endsBy?: number;
    } = {},
  ): void {
    const expiry = Math.min(endedAt + caller.limits.idleTimeoutMs, endsBy);
    const marker = { name: this.#nameOf(caller), kind, expiry, receipt };
    const old = this.#markers.get(marker.name);
    this.#journal?.add(marker, transfer);
    // An equal marker shares the entry that the journal has just written, so
    // `restore` must not remove it.
    if (old?.kind === kind && old.expiry === expiry) {
      this.#markers.delete(marker.name);
    }
    this.restore(marker);
  }

  /** Adds a marker without writing it to the journal. */
  restore(marker: Marker): void {
    // A sweep stops at the first live marker, so the newest must come last.
    this.#remove(this.#markers.get(marker.name));
    this.#markers.set(marker.name, marker);
    if (this.#markers.size > MAX_MARKERS) this.sweep(MAX_MARKERS * 0.99);
    this.#timer ??= this.#sweepIn(Math.max(marker.expiry - Date.now(), 1000));
  }

  get(caller: SplitCaller): MarkerKind | undefined {
    return this.#find(caller)?.kind;
  }

  receipt(caller: SplitCaller): string | undefined {
    const marker = this.#find(caller);
    return marker && (marker.receipt ?? this.#journal?.receiptOf(marker));
  }

  /** Makes the caller's receipt, if there is one, expire at `endsBy` or sooner. */
  shortenReceipt(caller: SplitCaller, endsBy: number): void {
    const marker = this.#find(caller);
    if (!marker || marker.expiry <= endsBy) return;
    const receipt = this.receipt(caller);
    if (receipt === undefined) return;
    this.add(caller, marker.kind, { receipt, endsBy });
  }

  /** Frees the caller's key. */
  delete(caller: SplitCaller): void {
    this.#remove(this.#markers.get(this.#nameOf(caller)));
  }

  /** Forgets the markers that have expired, and the oldest of too many. */
  sweep(keepAtMost = MAX_MARKERS): void {
    for (const marker of this.#markers.values()) {
      if (marker.expiry > Date.now() && this.#markers.size <= keepAtMost) break;
      this.#remove(marker);
    }
  }

  close(): void {
    clearTimeout(this.#timer);
  }

  #find(caller: SplitCaller): Marker | undefined {
    const marker = this.#markers.get(this.#nameOf(caller));
    return marker && marker.expiry > Date.now() ? marker : undefined;
  }

  #remove(marker: Marker | undefined): void {
    if (marker && this.#markers.delete(marker.name)) {
      this.#journal?.remove(marker);
    }
  }

  // Markers are not counted as stored bytes, so a long path must not swell them.
  #nameOf(caller: SplitCaller): string {
    const scope = scopeOf(caller);
    return this.#journal?.nameOf(scope) ?? shortNameOf(scope);
  }

  #sweepIn(ms: number): Timer {
    return setBackgroundTimeout(() => {
      this.sweep();
      this.#timer = this.#markers.size > 0 ? this.#sweepIn(ms) : undefined;
    }, ms);
  }
}
