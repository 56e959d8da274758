// What MemoryStore keeps of a transfer.
import type { Timer } from "../../internal/time.ts";
import type { SplitCaller } from "./contract.ts";
import type { Pulse } from "./pulse.ts";

/** A request and its answer. */
export interface Transfer {
  name: string;
  caller: SplitCaller;
  scope: string;
  state: "receiving" | "running" | "answered" | "ended";
  /** Bytes counted against the limits. */
  held: number;
  deadline: number;
  endOfLife: number;
  timer?: Timer;
  requestId?: number;
  head: string;
  count: number;
  packets: Map<number, Uint8Array>;
  requestBytes: number;
  uploads: Set<Upload>;
  /** The heartbeat of the handler's run. */
  pulse?: Pulse;
  responseId?: number;
  summary: string;
  answer: Uint8Array[];
  seen: Set<number>;
  keepsAnswer?: boolean;
}

/** A packet on its way in. */
export interface Upload {
  transfer: Transfer;
  index: number;
  bytes: number;
  pulse: Pulse;
}

/** The request's size with `extra` more bytes. Copies of a packet count once. */
export function sizeWith(growing: Upload, extra: number): number {
  const { uploads, packets, requestBytes } = growing.transfer;
  const largest = new Map<number, number>();
  let size = requestBytes;
  for (const upload of uploads) {
    const { index } = upload;
    const bytes = upload.bytes + (upload === growing ? extra : 0);
    const counted = largest.get(index) ?? packets.get(index)?.length ?? 0;
    if (bytes <= counted) continue;
    size += bytes - counted;
    largest.set(index, bytes);
  }
  return size;
}
