// The rules of storage, part three: the steps from the handler's run on.
import type {
  SplitAnswerPacket,
  SplitCaller,
  SplitOutcome,
  SplitRefusal,
} from "./contract.ts";
import type { Registry } from "./registry.ts";
import { costOf, LINGER_MS } from "./rules.ts";
import type { Sized, Transfer } from "./transfer.ts";

/** Each method but `find` and `settle` is the `SplitStore` step of the same name. */
export class Answering<Bytes extends Sized> {
  #registry: Registry<Bytes>;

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
    const refusal = registry.ledger.makeRoom(caller, cost);
    if (refusal) return refusal;
    registry.hold(transfer, cost);
    for (const packet of packets) transfer.answer.push(packet);
    return "appended";
  }

  /** `empty` is the one packet of a failed run. */
  finish(
    name: string,
    { summary, failed }: SplitOutcome,
    empty: Bytes,
  ): number | SplitRefusal {
    const registry = this.#registry;
    const transfer = registry.running(name);
    if (!transfer) return "unknownRequest";
    registry.dropPackets(transfer, () => true);
    const responseId = registry.responses.next(transfer.caller.limits.ids);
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
    this.#registry.responses.set(done.responseId, transfer);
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
    seen.add(index);
    transfer.keepsAnswer ||= caller.keepsAnswer;
    if (seen.size < answer.length) registry.touch(transfer);
    else if (caller.key === undefined) registry.end(transfer);
    else {
      registry.responses.delete(transfer.responseId, transfer);
      registry.ledger.setSpare(caller, transfer, true);
      const longest = transfer.keepsAnswer ? Infinity : LINGER_MS;
      registry.touch(transfer, Math.min(longest, caller.limits.idleTimeoutMs));
    }
    return { id: transfer.responseId!, count: answer.length, summary, packet };
  }
}
