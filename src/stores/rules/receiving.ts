// What the steps do to a transfer until its request is whole.
import type {
  SplitCaller,
  SplitCommitment,
  SplitHolding,
  SplitLimits,
  SplitPacket,
  SplitRefusal,
  SplitWholeRequest,
} from "../contract.ts";
import { costOf } from "../conventions.ts";
import type { Demand } from "./ledger.ts";
import { heartbeatIfNeeded } from "./heartbeat.ts";
import type { Registry } from "./registry.ts";
import type { OpenIntake, Sized, Transfer } from "./transfer.ts";

/** The step `commit`, once the store has put the bytes where it keeps them. */
export function commit<Bytes extends Sized>(
  registry: Registry<Bytes>,
  name: string,
  bytes: Bytes,
  tag: string | undefined,
): SplitCommitment {
  const intake = registry.intakes.get(name);
  if (!intake) return "unknownRequest";
  const { transfer, index } = intake;
  const isCurrent = isWanted(registry, intake);
  if (!isCurrent || transfer.state !== "receiving") {
    registry.closeIntake(intake);
    const isKeyed = transfer.caller.key !== undefined;
    return isCurrent && isKeyed ? "whole" : "unknownRequest";
  }
  registry.journal?.savePacket(intake);
  registry.closeIntake(intake);
  registry.putPacket(transfer, index, { bytes, tag });
  registry.touch(transfer);
  stopWaiting(registry, transfer);
  const isWhole = transfer.packets.size === transfer.count;
  return isWhole ? startRun(registry, transfer, intake) : transfer.requestId;
}

/** Describes the transfer of a key, for the steps `inspect` and `takeOver`. */
export function holdingOf(
  registry: Registry,
  caller: SplitCaller,
  { start, end } = { start: 0, end: 0 },
): SplitHolding | SplitRefusal {
  const transfer = registry.find(caller);
  if (!transfer) return registry.whyGone(caller);
  const { state, requestId, head, requestBytes: bytes } = transfer;
  if (state !== "receiving") return { state: state as "running" | "answered" };
  const packets: [number, number, string | undefined][] = [];
  for (let index = start; index < end; index++) {
    const packet = transfer.packets.get(index);
    if (packet) packets.push([index, packet.bytes.length, packet.tag]);
  }
  const [count, expiresAt] = [transfer.packets.size, transfer.deadline];
  return { state, requestId, head, count, bytes, expiresAt, packets };
}

/** Asks the ledger for room, and saves any change in what the request waits for. */
export function makeRoom(
  registry: Registry,
  caller: SplitCaller,
  transfer: Transfer,
  demand: Demand,
): SplitRefusal | undefined {
  // The request is already whole, so it must not wait for room for a late copy of a packet.
  if (transfer.state !== "receiving") {
    return registry.ledger.makeRoom(caller, { bytes: demand.bytes });
  }
  const before = JSON.stringify(transfer.wait);
  const refusal = registry.ledger.makeRoom(caller, {
    ...demand,
    asker: transfer,
  });
  // A client that waits for room is not idle.
  if (refusal) registry.touch(transfer);
  if (JSON.stringify(transfer.wait) !== before) {
    registry.journal?.notes.save(transfer);
  }
  return refusal;
}

function stopWaiting(
  registry: Registry,
  transfer: Transfer,
): void {
  if (!transfer.wait) return;
  registry.ledger.setWait(transfer, undefined);
  registry.journal?.notes.save(transfer);
}

export function openTransfer(
  registry: Registry,
  caller: SplitCaller,
  name: string,
  { head, count }: SplitPacket,
): Transfer {
  const endOfLife = Date.now() + caller.limits.maxLifetimeMs;
  const transfer = registry.add({
    name,
    caller,
    head,
    count: count!,
    endOfLife,
  });
  try {
    renumber(registry, transfer, caller.limits.ids);
  } catch (error) {
    registry.end(transfer);
    throw error;
  }
  return transfer;
}

/** Gives the request a new id, which shuts out the intakes of the old one. */
export function renumber(
  registry: Registry,
  transfer: Transfer,
  style: SplitLimits["ids"],
): void {
  const { requests, journal } = registry;
  const requestId = requests.next(style);
  journal?.saveReceiving(transfer, requestId);
  requests.delete(transfer.requestId, transfer);
  requests.set(transfer.requestId = requestId, transfer);
}

/** Whether the transfer of an intake has neither ended nor been taken over. */
export function isWanted(
  registry: Registry,
  { transfer, requestId }: OpenIntake,
): boolean {
  return registry.isLive(transfer) && transfer.requestId === requestId;
}

/** Moves a whole request to the state `running`. */
export function startRun(
  registry: Registry,
  transfer: Transfer,
  { mayReopen }: Pick<SplitCaller, "mayReopen">,
): SplitWholeRequest {
  registry.journal?.saveRunning(transfer);
  transfer.state = "running";
  transfer.heartbeat = heartbeatIfNeeded();
  if (!mayReopen) registry.requests.delete(transfer.requestId, transfer);
  registry.touch(transfer);
  registry.watchRun(transfer);
  stopWaiting(registry, transfer);
  const { name, head, packets, requestBytes } = transfer;
  return { transfer: name, head, count: packets.size, bytes: requestBytes };
}

/** Moves a running request back to the state `receiving`, and gives its id. */
export function reopen(
  registry: Registry,
  transfer: Transfer,
  style: SplitLimits["ids"],
): number {
  const { requests, journal } = registry;
  const isFree = (requests.get(transfer.requestId) ?? transfer) === transfer;
  const requestId = isFree ? transfer.requestId : requests.next(style);
  journal?.saveReopened(transfer, requestId);
  transfer.state = "receiving";
  transfer.heartbeat = undefined;
  requests.set(transfer.requestId = requestId, transfer);
  registry.touch(transfer);
  keepIfEmpty(registry, transfer);
  return requestId;
}

/** Keeps a restart from taking a request without packets as abandoned. */
export function keepIfEmpty(registry: Registry, transfer: Transfer): void {
  if (transfer.packets.size > 0) return;
  transfer.mayBeEmpty = true;
  registry.journal?.notes.save(transfer);
}

/** Estimates a request's length. Too high costs only a wait, but too low could lose the request. */
export function expectedLength(
  { requestLength, length = 0 }: SplitPacket,
  count: number,
): number {
  return requestLength ?? (count === Infinity ? 0 : count * length);
}

/** What the held copy of packet `index` counts, which a new copy will free. */
export function costOfCopy({ packets }: Transfer, index: number): number {
  const copy = packets.get(index);
  return copy ? costOf([copy.bytes]) : 0;
}

export function firstMissing({ packets }: Transfer): number {
  let index = 0;
  while (packets.has(index)) index++;
  return index;
}
