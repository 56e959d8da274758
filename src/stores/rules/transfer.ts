// The state of a transfer, as MemoryStore and FileStore keep it.
import type { Timer } from "../../internal/time.ts";
import type { SplitCaller } from "../contract.ts";
import type { MarkerJournal } from "./markers.ts";
import type { Heartbeat } from "./heartbeat.ts";

/** A packet's bytes, or their place in a file. The rules need only the length. */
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

/** What a request lacked when it was last refused. */
export interface Wait {
  limit: "maxOwnerBytes" | "maxStoredBytes";
  bytes: number;
}

/** The fields that decide how long a transfer stays. A journal stores them under these names. */
export interface Notes {
  keepsAnswer?: boolean;
  /** Whether every packet of the answer has been read. */
  isRead?: boolean;
  /** Since when the answer may be dropped for room. */
  spareSince?: number;
  receipt?: string;
  /** When the answer and its receipt end at the latest, if a receipt gave a `lifeMs`. */
  endsBy?: number;
  /** Set from a refusal until the request stores its next packet. */
  wait?: Wait;
  /** Whether a take-over left the request without packets. A restart must not drop it as abandoned. */
  mayBeEmpty?: boolean;
}

/** A request and its answer. */
export interface Transfer<Bytes extends Sized = Sized> extends Opening, Notes {
  scope: string;
  state: "receiving" | "running" | "answered" | "ended";
  /** Bytes counted against the limits. */
  charged: number;
  /** When it was last used. */
  activeAt: number;
  deadline: number;
  timer?: Timer;
  requestId: number;
  packets: Map<number, { bytes: Bytes; tag?: string }>;
  requestBytes: number;
  intakes: Set<OpenIntake<Bytes>>;
  /** The heartbeat of the handler's run. */
  heartbeat?: Heartbeat;
  /** How often its timer has fired since the run was last heard of. */
  silentTicks: number;
  responseId?: number;
  summary: string;
  answer: Bytes[];
  seen: Set<number>;
}

/** What a run leaves for its client to read. */
export interface FinishedAnswer<Bytes extends Sized = Sized> {
  responseId: number;
  summary: string;
  answer: Bytes[];
}

/** A packet on its way in. */
export interface OpenIntake<Bytes extends Sized = Sized> {
  name: string;
  transfer: Transfer<Bytes>;
  /** The transfer's id at admission. After a take-over the two differ, which shuts this intake out. */
  requestId: number;
  index: number;
  /** Where the client says that the packet starts. */
  offset?: number;
  bytes: number;
  /** How long its request will be, as far as is known. */
  requestLength: number;
  /** Whether a run that this packet starts may be reopened. */
  mayReopen?: boolean;
  heartbeat?: Heartbeat;
}

/** Saves how transfers were used, for the next process. No method may throw. */
export interface NoteJournal {
  /** Notes a new `activeAt`, and the index of any packet that was read for the first time. */
  touch(transfer: Transfer, firstRead?: number): void;
  /** Saves the transfer's `Notes`. */
  save(transfer: Transfer): void;
}

/**
 * Makes state outlast the process. Each `save` comes before its change, so one
 * that throws leaves everything as it was. The `drop` methods never throw.
 */
export interface Journal<Bytes extends Sized> {
  markers: MarkerJournal;
  notes: NoteJournal;
  readonly isClosed: boolean;
  /** Throws if the store has been closed. */
  checkOpen(): void;
  /** The fewest bytes that a packet counts, so that tiny packets cannot exhaust memory or inodes. */
  leastPacketCost(caller: SplitCaller, index: number): number;
  saveReceiving(transfer: Opening, requestId: number): void;
  savePacket(intake: OpenIntake): void;
  /** Frees the bytes of a packet's earlier copy, once `savePacket` has replaced it. */
  freeReplaced(transfer: Transfer, bytes: Bytes): void;
  saveRunning(transfer: Transfer): void;
  saveReopened(transfer: Transfer, requestId: number): void;
  saveAnswer(transfer: Transfer, answer: FinishedAnswer<Bytes>): void;
  dropPacket(transfer: Transfer, index: number, bytes: Bytes): void;
  dropIntake(name: string): void;
  dropTransfer(transfer: Transfer): void;
}

/** The request's size with `extra` more bytes. Copies of a packet count once. */
export function sizeWith(growing: OpenIntake, extra: number): number {
  const { intakes, packets, requestBytes } = growing.transfer;
  const largest = new Map<number, number>();
  let size = requestBytes;
  for (const intake of intakes) {
    const { index } = intake;
    const bytes = intake.bytes + (intake === growing ? extra : 0);
    const counted = largest.get(index) ?? packets.get(index)?.bytes.length ?? 0;
    if (bytes <= counted) continue;
    size += bytes - counted;
    largest.set(index, bytes);
  }
  return size;
}
