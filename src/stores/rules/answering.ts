// What the steps do to a transfer from the handler's run on.
import type {
  SplitAnswerPacket,
  SplitCaller,
  SplitRefusal,
} from "../contract.ts";
import type { Registry } from "./registry.ts";
import { costOf } from "../conventions.ts";
import type { FinishedAnswer, Sized, Transfer } from "./transfer.ts";

/** The step `append`, apart from writing the bytes. */
export function append<Bytes extends Sized>(
  registry: Registry<Bytes>,
  caller: SplitCaller,
  name: string,
  packets: Bytes[],
): "appended" | SplitRefusal {
  registry.sweep();
  const transfer = registry.running(name);
  if (!transfer) return "unknownRequest";
  const cost = costOf(packets);
  const refusal = registry.ledger.makeRoom(caller, { bytes: cost });
  if (refusal) return refusal;
  registry.charge(transfer, cost);
  for (const packet of packets) transfer.answer.push(packet);
  return "appended";
}

/** Makes an answer readable: a new one, or one from before a restart. */
export function publishAnswer(
  registry: Registry,
  transfer: Transfer,
  done: FinishedAnswer,
): void {
  const growth = costOf(done.answer) - costOf(transfer.answer);
  registry.charge(transfer, done.summary.length + growth);
  Object.assign(transfer, done, { state: "answered" });
  const { spareSince = 0 } = transfer;
  registry.lastSpareSince = Math.max(registry.lastSpareSince, spareSince);
  if (!transfer.isRead) registry.responses.set(done.responseId, transfer);
}

/** The first half of the step `read`: gives the transfer if it has that packet. */
export function findAnswer<Bytes extends Sized>(
  registry: Registry<Bytes>,
  caller: SplitCaller,
  index: number,
  responseId?: number,
): Transfer<Bytes> | "running" | SplitRefusal {
  const transfer = registry.find(caller, registry.responses, responseId);
  if (responseId === undefined) {
    if (transfer?.state === "running") return "running";
    if (transfer?.state !== "answered") return registry.whyGone(caller);
  } else if (transfer?.responseId !== responseId) return "unknownResponse";
  return transfer.answer[index] ? transfer : "badIndex";
}

/** The second half of the step `read`, once the store has fetched the packet's bytes. */
export function read(
  registry: Registry,
  caller: SplitCaller,
  transfer: Transfer,
  index: number,
  packet: Uint8Array,
): SplitAnswerPacket | SplitRefusal {
  if (transfer.state === "ended") return "unknownResponse";
  const { answer, seen, summary } = transfer;
  const reading = {
    id: transfer.responseId!,
    count: answer.length,
    summary,
    packet,
  };
  if (caller.leavesReceipt) {
    registry.touch(transfer);
    return reading;
  }
  const isFirstRead = !seen.has(index);
  const isLastRead = seen.add(index).size === answer.length &&
    !transfer.isRead;
  if (isLastRead && caller.key === undefined) {
    registry.end(transfer);
    return reading;
  }
  const beginsKeeping = caller.keepsAnswer && !transfer.keepsAnswer;
  if (beginsKeeping) transfer.keepsAnswer = true;
  if (isLastRead) {
    transfer.isRead = true;
    registry.responses.delete(transfer.responseId, transfer);
    makeSpare(registry, transfer);
  }
  if (isFirstRead) registry.journal?.notes.touch(transfer, index);
  registry.touch(transfer);
  if (isLastRead || beginsKeeping) registry.journal?.notes.save(transfer);
  return reading;
}

/** Lets a full store drop the transfer at once. */
export function makeSpare(
  registry: Registry,
  transfer: Transfer,
): void {
  if (transfer.spareSince !== undefined) return;
  // Each time is later than the last, so that a restart can restore the order of the spare transfers.
  registry.lastSpareSince = Math.max(
    Date.now(),
    registry.lastSpareSince + 0.001,
  );
  transfer.spareSince = registry.lastSpareSince;
  registry.ledger.list("spare", transfer, true);
}
