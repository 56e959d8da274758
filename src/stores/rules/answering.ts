// The rules of storage, part three: the steps from the handler's run on.
import type {
  SplitAnswerPacket,
  SplitCaller,
  SplitOutcome,
  SplitReceipt,
  SplitRefusal,
} from "../contract.ts";
import type { Registry } from "./registry.ts";
import { costOf } from "../conventions.ts";
import type { Sized, Transfer } from "./transfer.ts";

/** Each method but `find` and `settle` is the `SplitStore` step of the same name. */
export class Answering<Bytes extends Sized> {
  #registry: Registry<Bytes>;
  #lastSpareSince = 0;

  constructor(registry: Registry<Bytes>) {
    this.#registry = registry;
  }

  take(name: string, index: number): Bytes | undefined {
    const transfer = this.#registry.running(name);
    return transfer && this.#registry.takePacket(transfer, index);
  }

  append(
    caller: SplitCaller,
    name: string,
    packets: Bytes[],
  ): "appended" | SplitRefusal {
    const registry = this.#registry;
    registry.sweep();
    const transfer = registry.running(name);
    if (!transfer) return "unknownRequest";
    const cost = costOf(packets);
    const refusal = registry.ledger.makeRoom(caller, { bytes: cost });
    if (refusal) return refusal;
    registry.hold(transfer, cost);
    for (const packet of packets) transfer.answer.push(packet);
    return "appended";
  }

  /** `empty` is the one packet of a failed run. */
  finish(
    caller: SplitCaller,
    name: string,
    { summary, failed }: SplitOutcome,
    empty: Bytes,
  ): number | SplitRefusal {
    const registry = this.#registry;
    const transfer = registry.running(name);
    if (!transfer) return "unknownRequest";
    registry.dropPackets(transfer, () => true);
    const responseId = registry.responses.next(caller.limits.ids);
    const answer = {
      responseId,
      summary,
      answer: failed ? [empty] : transfer.answer,
    };
    registry.journal?.saveAnswer(transfer, answer);
    this.settle(transfer, answer);
    registry.touch(transfer);
    return responseId;
  }

  /** Makes an answer readable: a new one, or one from before a restart. */
  settle(
    transfer: Transfer<Bytes>,
    done: { responseId: number; summary: string; answer: Bytes[] },
  ): void {
    const growth = costOf(done.answer) - costOf(transfer.answer);
    this.#registry.hold(transfer, done.summary.length + growth);
    Object.assign(transfer, done, { state: "answered" });
    const { spareSince = 0 } = transfer;
    this.#lastSpareSince = Math.max(this.#lastSpareSince, spareSince);
    if (!transfer.isRead) {
      this.#registry.responses.set(done.responseId, transfer);
    }
  }

  /** The first half of the step `read`: gives the transfer if it has that packet. */
  find(
    caller: SplitCaller,
    index: number,
    responseId?: number,
  ): Transfer<Bytes> | "running" | SplitRefusal {
    const registry = this.#registry;
    const transfer = registry.find(caller, registry.responses, responseId);
    if (responseId === undefined) {
      if (transfer?.state === "running") return "running";
      if (transfer?.state !== "answered") return registry.gone(caller);
    } else if (transfer?.responseId !== responseId) return "unknownResponse";
    return transfer.answer[index] ? transfer : "badIndex";
  }

  /** The second half, once the packet's bytes are at hand. */
  read(
    caller: SplitCaller,
    transfer: Transfer<Bytes>,
    index: number,
    packet: Uint8Array,
  ): SplitAnswerPacket | SplitRefusal {
    const registry = this.#registry;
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
      this.#makeSpare(transfer);
    }
    if (isFirstRead) registry.journal?.notes.touch(transfer, index);
    registry.touch(transfer);
    if (isLastRead || beginsKeeping) registry.journal?.notes.save(transfer);
    return reading;
  }

  leaveReceipt(caller: SplitCaller, { text, isWhole }: SplitReceipt): void {
    const registry = this.#registry;
    const transfer = registry.find(caller);
    if (transfer?.state !== "answered" || transfer.receipt !== undefined) {
      return;
    }
    transfer.receipt = text;
    if (isWhole) this.#makeSpare(transfer);
    registry.touch(transfer);
    registry.journal?.notes.save(transfer);
  }

  #makeSpare(transfer: Transfer<Bytes>): void {
    if (transfer.spareSince !== undefined) return;
    // No two times are equal, so that a restart can restore their order.
    this.#lastSpareSince = Math.max(Date.now(), this.#lastSpareSince + 0.001);
    transfer.spareSince = this.#lastSpareSince;
    this.#registry.ledger.list("spare", transfer, true);
  }
}
