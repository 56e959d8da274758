// The state of a transfer, as MemoryStore and FileStore keep it.
import type { Timer } from "../../internal/time.ts";
import type { SplitCaller } from "../contract.ts";
import type { MarkJournal } from "./markers.ts";
import type { Holder, Wait } from "./ledger.ts";
import type { Pulse } from "./heartbeat.ts";

/** A packet's bytes, or the way to them. The rules need only the length. */
export interface Sized {
  length: number;
}

/** What a transfer is given when it opens. */
export interface Opening {
  name: string;
  caller: SplitCaller;
  head: string;
  /** `Infinity` leaves the count to `seal`. */
  count: number;
  endOfLife: number;
}

/** What the use of a transfer has changed about how long it stays. */
export interface Notes {
  keepsAnswer?: boolean;
  /** Whether every packet of the answer has been read. */
  isRead?: boolean;
  /** Since when the answer may be dropped for room. */
  spareSince?: number;
  receipt?: string;
  wait?: Wait;
  /** Whether a take-over has left it without packets, so that a restart must keep it so. */
  mayBeEmpty?: boolean;
}

/** A request and its answer. */
export interface Transfer<Bytes extends Sized> extends Opening, Holder, Notes {
  scope: string;
  state: "receiving" | "running" | "answered" | "ended";
  deadline: number;
  timer?: Timer;
  requestId: number;
  packets: Map<number, { bytes: Bytes; tag?: string }>;
  requestBytes: number;
  uploads: Set<Upload<Bytes>>;
  /** The heartbeat of the handler's run. */
  pulse?: Pulse;
  responseId?: number;
  summary: string;
  answer: Bytes[];
  seen: Set<number>;
}

/** A packet on its way in. */
export interface Upload<Bytes extends Sized> {
  name: string;
  transfer: Transfer<Bytes>;
  /** The id under which it was admitted. A take-over changes the transfer's. */
  requestId: number;
  index: number;
  bytes: number;
  /** How long its request will be, as far as is known. */
  requestLength: number;
  pulse?: Pulse;
}

/** Keeps the use of transfers beyond the process. No method may throw. */
export interface NoteJournal<Bytes extends Sized> {
  /** Its `activeAt` has changed, and a packet may have been read for the first time. */
  touch(transfer: Transfer<Bytes>, firstRead?: number): void;
  /** Its `Notes` have changed. */
  save(transfer: Transfer<Bytes>): void;
}

/**
 * Makes state outlast the process. Each `save` comes before its change, so one
 * that throws leaves everything as it was. The others never throw.
 */
export interface Journal<Bytes extends Sized> {
  marks: MarkJournal;
  notes: NoteJournal<Bytes>;
  /** The least that a packet counts, where the limits alone would allow too many. */
  leastPacketCost(caller: SplitCaller, index: number): number;
  saveReceiving(transfer: Opening, requestId: number): void;
  savePacket(upload: Upload<Bytes>): void;
  saveRunning(transfer: Transfer<Bytes>): void;
  saveAnswer(
    transfer: Transfer<Bytes>,
    answer: Pick<Transfer<Bytes>, "responseId" | "summary" | "answer">,
  ): void;
  dropPacket(transfer: Transfer<Bytes>, index: number): void;
  dropTransfer(transfer: Transfer<Bytes>): void;
}

/** The request's size with `extra` more bytes. Copies of a packet count once. */
export function sizeWith(growing: Upload<Sized>, extra: number): number {
  const { uploads, packets, requestBytes } = growing.transfer;
  const largest = new Map<number, number>();
  let size = requestBytes;
  for (const upload of uploads) {
    const { index } = upload;
    const bytes = upload.bytes + (upload === growing ? extra : 0);
    const counted = largest.get(index) ?? packets.get(index)?.bytes.length ?? 0;
    if (bytes <= counted) continue;
    size += bytes - counted;
    largest.set(index, bytes);
  }
  return size;
}
