// What a log's entry says of a transfer, and how time changes that. It is stored as JSON.
import type { SplitCaller } from "../contract.ts";
import { LINGER_MS } from "../conventions.ts";
import type { Place } from "../objects/object_writer.ts";
import type { Pages } from "./packet_table.ts";

/** A use is written down only if it puts off the deadline by this share of the idle limit, or by a minute. */
const TOUCH_SHARE = 1 / 8;
const LONGEST_UNTOUCHED_MS = 60_000;

/** An intake that other instances know of. */
export type Arrival = [intake: string, index: number, bytes: number];

/** A finished answer, and how it has been read. */
export interface Answer {
  id: number;
  summary: string;
  count: number;
  bytes: number;
  /** Where the packets of a short answer are. A long one has records for that. */
  places?: Place[];
  /** The packets that have been read, as sorted ranges. */
  seen: [start: number, end: number][];
  isRead?: boolean;
  keepsAnswer?: boolean;
  /** When it ends at the latest, if a receipt gave a `lifeMs`. */
  endsBy?: number;
}

/** A request and its answer. Times are by the bucket's clock. */
export interface Transfer {
  /** The folder of its objects, beside the log. */
  name: string;
  isKeyed: boolean;
  head: string;
  /** It is absent if the count is left to `seal`. */
  count?: number;
  requestId: number;
  idleMs: number;
  endOfLife: number;
  activeAt: number;
  pages: Pages;
  arrivals: Arrival[];
  /** It is present while the handler runs. `intake` started the run. */
  run?: { intake: string; leaseMs: number };
  answer?: Answer;
}

/** Keeps a key from being used again. */
export interface Marker {
  kind: "unknownRequest" | "interrupted";
  until: number;
}

/** A log has a transfer, a marker, or neither. */
export interface State {
  transfer?: Transfer;
  marker?: Marker;
}

/** A limit that is lifted is stored as some thousand years, so that each deadline is a valid date. */
export function storable(ms: number): number {
  return Math.min(ms, 1e14);
}

export function isReceiving(transfer: Transfer): boolean {
  return !transfer.run && !transfer.answer;
}

/** Gives the transfer with that id. Without a key, an id holds only while the request is receiving. */
export function findRequest(
  { transfer }: State,
  requestId: number,
): Transfer | undefined {
  const isFound = transfer?.requestId === requestId &&
    (transfer.isKeyed || isReceiving(transfer));
  return isFound ? transfer : undefined;
}

/** The refusal for a caller whose transfer is not there. */
export function whyGone({ marker }: State): Marker["kind"] {
  return marker?.kind ?? "unknownRequest";
}

/** When the transfer ends unless it is used. */
export function deadlineOf(transfer: Transfer): number {
  return Math.min(
    transfer.activeAt + idleLimitOf(transfer),
    transfer.endOfLife,
    transfer.answer?.endsBy ?? Infinity,
  );
}

/** Notes a use that changes nothing else, unless it is too soon to be worth a write. */
export function touchIfDue(transfer: Transfer, now: number): void {
  const spacing = Math.min(
    idleLimitOf(transfer) * TOUCH_SHARE,
    LONGEST_UNTOUCHED_MS,
  );
  if (now - transfer.activeAt >= spacing) transfer.activeAt = now;
}

/** Ends the transfer at `time`. One whose handler has run always leaves a marker. */
export function end(state: State, time: number, kind?: Marker["kind"]): void {
  const transfer = state.transfer!;
  if (!isReceiving(transfer)) kind ??= "unknownRequest";
  delete state.transfer;
  if (kind && transfer.isKeyed) {
    state.marker = { kind, until: time + transfer.idleMs };
  }
}

/** See `SplitStore.release`. */
export function release(
  state: State,
  { limits }: SplitCaller,
  now: number,
): void {
  if (state.transfer) return end(state, now, "unknownRequest");
  // The release may have overtaken the first packet.
  const until = now + storable(limits.idleTimeoutMs);
  state.marker = { kind: "unknownRequest", until };
}

/** Ends a run whose instance has been silent for its lease, and says whether it did. */
export function interruptIfSilent(state: State, now: number): boolean {
  const { transfer } = state;
  if (!transfer?.run) return false;
  const endOfLease = transfer.activeAt + transfer.run.leaseMs;
  if (endOfLease > Math.min(now, transfer.endOfLife)) return false;
  end(state, endOfLease, "interrupted");
  return true;
}

/** Drops what has expired. Every instance comes to the same result, so it needs no write. */
export function expire(state: State, now: number): void {
  const deadline = state.transfer ? deadlineOf(state.transfer) : Infinity;
  // A handler may still be at work, so its key must not start another run.
  const kind = state.transfer?.run && "interrupted";
  if (deadline <= now) end(state, deadline, kind);
  if (state.marker && state.marker.until <= now) delete state.marker;
}

function idleLimitOf({ run, answer, idleMs }: Transfer): number {
  if (run) return Infinity;
  const lingers = answer?.isRead && !answer.keepsAnswer;
  return lingers ? Math.min(LINGER_MS, idleMs) : idleMs;
}
