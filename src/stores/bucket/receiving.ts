// What the steps do to a transfer's state until its request is whole.
import type {
  SplitCaller,
  SplitCommitment,
  SplitHolding,
  SplitPacket,
  SplitRefusal,
  SplitWholeRequest,
} from "../contract.ts";
import { randomId } from "../conventions.ts";
import { folderOf, tableOf } from "./folders.ts";
import type { Draft, Logs } from "./logs.ts";
import { lengthOf, type PacketTable, totalsOf } from "./packet_table.ts";
import { randomName } from "./records.ts";
import {
  type Arrival,
  deadlineOf,
  findRequest,
  isReceiving,
  storable,
  type Transfer,
  whyGone,
} from "./state.ts";

/** An instance that dies leaves its arrival behind, so only the newest are kept. */
const MOST_ARRIVALS = 64;

export function openTransfer(
  { key, limits }: SplitCaller,
  { head, count }: SplitPacket,
  requestId: number,
  now: number,
): Transfer {
  return {
    name: randomName(),
    isKeyed: key !== undefined,
    head,
    count: count === Infinity ? undefined : count,
    requestId,
    idleMs: storable(limits.idleTimeoutMs),
    endOfLife: now + storable(limits.maxLifetimeMs),
    activeAt: now,
    pages: {},
    arrivals: [],
  };
}

/** Adds an arrival, or brings it up to date. */
export function noteArrival(transfer: Transfer, arrival: Arrival): void {
  forgetArrival(transfer, arrival[0]);
  transfer.arrivals = [...transfer.arrivals, arrival].slice(-MOST_ARRIVALS);
}

export function forgetArrival(transfer: Transfer, intake: string): void {
  transfer.arrivals = transfer.arrivals.filter(([name]) => name !== intake);
}

/** The request's size with the packets that are arriving. Copies of a packet count once. */
export async function sizeWith(
  transfer: Transfer,
  table: PacketTable,
): Promise<number> {
  let size = totalsOf(transfer.pages).bytes;
  const largest = new Map<number, number>();
  for (const [, index, bytes] of transfer.arrivals) {
    const counted = largest.get(index) ?? lengthOf(await table.get(index));
    size += Math.max(bytes - counted, 0);
    largest.set(index, Math.max(bytes, counted));
  }
  return size;
}

/** Moves a whole request to the state `running`. Only the call whose entry is written runs the handler. */
export function startRun(
  { leaseMs }: Logs,
  { home, state, now }: Draft,
  intake: string,
): SplitWholeRequest {
  const transfer = state.transfer!;
  transfer.run = { intake, leaseMs };
  transfer.activeAt = now;
  const { head, pages } = transfer;
  return { transfer: folderOf(home, transfer), head, ...totalsOf(pages) };
}

/** See `SplitResumeSteps.seal`. */
export async function seal(
  logs: Logs,
  draft: Draft,
  intake: string,
  { requestId, count }: { requestId: number; count: number },
): Promise<SplitCommitment> {
  const transfer = findRequest(draft.state, requestId);
  if (!transfer) return whyGone(draft.state);
  if ((transfer.count ?? count) !== count) return "countConflict";
  if (!isReceiving(transfer)) return "whole";
  const table = tableOf(logs.bodies, draft.home, transfer);
  if (await table.firstMissing() < count) return requestId;
  await table.dropFrom(count);
  return startRun(logs, draft, intake);
}

/** See `SplitResumeSteps.takeOver`. */
export async function takeOver(
  logs: Logs,
  draft: Draft,
  trim: boolean,
): Promise<SplitHolding | SplitRefusal> {
  const { home, state, now } = draft;
  const { transfer } = state;
  if (transfer && isReceiving(transfer)) {
    Object.assign(transfer, {
      requestId: randomId(),
      arrivals: [],
      activeAt: now,
    });
    const table = tableOf(logs.bodies, home, transfer);
    if (trim) await table.dropFrom(await table.firstMissing());
  } else if (whyGone(state) !== "interrupted") delete state.marker;
  return await holdingOf(logs, draft);
}

/** See `SplitResumeSteps.inspect`. */
export async function holdingOf(
  { bodies }: Logs,
  { home, state }: Draft,
  { start, end } = { start: 0, end: 0 },
): Promise<SplitHolding | SplitRefusal> {
  const { transfer } = state;
  if (!transfer) return whyGone(state);
  if (!isReceiving(transfer)) {
    return { state: transfer.run ? "running" : "answered" };
  }
  const packets: [number, number, string | undefined][] = [];
  const table = tableOf(bodies, home, transfer);
  for await (const [index, packet] of table.between(start, end)) {
    packets.push([index, lengthOf(packet), packet.tag]);
  }
  const { requestId, head, pages } = transfer;
  const expiresAt = deadlineOf(transfer);
  return {
    state: "receiving",
    requestId,
    head,
    ...totalsOf(pages),
    expiresAt,
    packets,
  };
}
