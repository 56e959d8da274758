// deno-lint-ignore-file require-await -- steps are atomic because none awaits
import type {
  SplitAdmission,
  SplitCaller,
  SplitCommitment,
  SplitHolding,
  SplitOutcome,
  SplitPacket,
  SplitReceipt,
  SplitRefusal,
  SplitUsage,
} from "../contract.ts";
import { PACKET_COST, transferCost } from "../conventions.ts";
import { makeSpare, publishAnswer } from "./answering.ts";
import { heartbeatIfNeeded } from "./heartbeat.ts";
import * as receiving from "./receiving.ts";
import type { Registry } from "./registry.ts";
import { type Sized, sizeWith, type Transfer } from "./transfer.ts";

/**
 * The steps of `SplitStore` that touch no bytes, for a store whose state is in
 * this process. Its other members are private, so that they cannot clash with
 * those of a user's subclass.
 *
 * @internal
 */
export abstract class LocalStore<Bytes extends Sized> {
  #registry: Registry;
  #emptyPacket: () => Sized;

  /** `emptyPacket` makes the one packet of a failed run's answer. */
  constructor(registry: Registry<Bytes>, emptyPacket: () => Bytes) {
    this.#registry = registry;
    this.#emptyPacket = emptyPacket;
  }

  async admit(
    caller: SplitCaller,
    name: string,
    packet: SplitPacket,
  ): Promise<SplitAdmission> {
    const registry = this.#open();
    const { index, requestId, count, head } = packet;
    let transfer: Transfer | undefined = registry.find(
      caller,
      registry.requests,
      requestId,
    );
    if (requestId !== undefined && transfer?.requestId !== requestId) {
      return registry.whyGone(caller);
    }
    if (transfer) {
      if (count !== undefined && count !== transfer.count) {
        return "countConflict";
      }
      if (index >= transfer.count) return "badIndex";
      if (transfer.state !== "receiving") return "whole";
    }
    const refusal = transfer
      ? receiving.makeRoom(registry, caller, transfer, {
        bytes: PACKET_COST,
        replaced: receiving.costOfCopy(transfer, index),
      })
      : registry.markers.get(caller) ?? registry.ledger.makeRoom(caller, {
        bytes: transferCost(caller, head) + PACKET_COST,
        transfers: 1,
      });
    if (refusal) return refusal;
    transfer ??= receiving.openTransfer(registry, caller, name, packet);
    const heartbeat = heartbeatIfNeeded()?.start();
    const intake = {
      name,
      transfer,
      requestId: transfer.requestId,
      index,
      offset: packet.offset,
      bytes: 0,
      requestLength: receiving.expectedLength(packet, transfer.count),
      mayReopen: caller.mayReopen,
      heartbeat,
    };
    registry.ledger.adjust(caller, PACKET_COST);
    registry.intakes.set(name, intake);
    transfer.intakes.add(intake);
    registry.touch(transfer);
    return "admitted";
  }

  async reserve(
    caller: SplitCaller,
    name: string,
    bytes: number,
  ): Promise<"reserved" | SplitRefusal> {
    const registry = this.#open();
    registry.sweep();
    const intake = registry.intakes.get(name);
    if (!intake || !receiving.isWanted(registry, intake)) {
      return "unknownRequest";
    }
    const { transfer } = intake;
    if (sizeWith(intake, bytes) > caller.limits.maxRequestBytes) {
      if (transfer.state === "receiving") registry.end(transfer);
      return "maxRequestBytes";
    }
    const refusal = receiving.makeRoom(registry, caller, transfer, {
      bytes,
      arrived: intake.bytes + PACKET_COST,
      replaced: receiving.costOfCopy(transfer, intake.index),
      rest: intake.requestLength && intake.requestLength - sizeWith(intake, 0),
    });
    if (refusal) return refusal;
    registry.ledger.adjust(caller, bytes);
    intake.bytes += bytes;
    if (transfer.state === "receiving") registry.touch(transfer);
    return "reserved";
  }

  async abandon(_caller: SplitCaller, intake: string): Promise<void> {
    if (!this.#registry.journal?.isClosed) this.#registry.abandon(intake);
  }

  async renew(_caller: SplitCaller, transfer: string): Promise<boolean> {
    const registry = this.#registry;
    return !registry.journal?.isClosed && !!registry.running(transfer);
  }

  async finish(
    caller: SplitCaller,
    name: string,
    { summary, failed }: SplitOutcome,
  ): Promise<number | SplitRefusal> {
    const registry = this.#open();
    const transfer = registry.running(name);
    if (!transfer) return "unknownRequest";
    registry.dropPackets(transfer, () => true);
    const responseId = registry.responses.next(caller.limits.ids);
    const answer = {
      responseId,
      summary,
      answer: failed ? [this.#emptyPacket()] : transfer.answer,
    };
    registry.journal?.saveAnswer(transfer, answer);
    registry.requests.delete(transfer.requestId, transfer);
    publishAnswer(registry, transfer, answer);
    registry.touch(transfer);
    return responseId;
  }

  async reopen(
    caller: SplitCaller,
    name: string,
  ): Promise<number | SplitRefusal> {
    const registry = this.#open();
    const transfer = registry.running(name);
    if (!transfer) return "unknownRequest";
    return receiving.reopen(registry, transfer, caller.limits.ids);
  }

  async leaveReceipt(
    caller: SplitCaller,
    { text, isWhole, lifeMs = Infinity }: SplitReceipt,
  ): Promise<void> {
    const registry = this.#open();
    const transfer = registry.find(caller);
    const endsBy = Math.floor(Date.now() + lifeMs);
    if (!transfer) registry.markers.shortenReceipt(caller, endsBy);
    if (transfer?.state !== "answered") return;
    const isFirst = transfer.receipt === undefined;
    const endsSooner = endsBy < (transfer.endsBy ?? Infinity);
    if (!isFirst && !endsSooner) return;
    if (endsSooner) transfer.endsBy = endsBy;
    transfer.receipt ??= text;
    if (isFirst && isWhole) makeSpare(registry, transfer);
    // A later receipt does not count as a use, which would put off the idle timeout.
    if (isFirst) registry.touch(transfer);
    else registry.endBy(transfer, endsBy);
    registry.journal?.notes.save(transfer);
  }

  async receipt(caller: SplitCaller): Promise<string | undefined> {
    return this.#open().markers.receipt(caller);
  }

  async release(caller: SplitCaller): Promise<void> {
    this.#open().release(caller);
  }

  async usage(): Promise<SplitUsage> {
    const registry = this.#open();
    registry.sweep();
    const { transfers, bytes } = registry.ledger.total;
    return { transfers, bytes };
  }

  async inspect(
    caller: SplitCaller,
    range?: { start: number; end: number },
  ): Promise<SplitHolding | SplitRefusal> {
    return receiving.holdingOf(this.#open(), caller, range);
  }

  async takeOver(
    caller: SplitCaller,
    { trim }: { trim: boolean },
  ): Promise<SplitHolding | SplitRefusal> {
    const registry = this.#open();
    const transfer = registry.find(caller);
    if (transfer?.state === "receiving") {
      receiving.renumber(registry, transfer, "random");
      const end = trim ? receiving.firstMissing(transfer) : Infinity;
      registry.dropPackets(transfer, (index) => index > end);
      // The old intakes count against the store's limits until they end, but not against the request's.
      transfer.intakes.clear();
      registry.touch(transfer);
      receiving.keepIfEmpty(registry, transfer);
    } else if (!transfer && registry.whyGone(caller) !== "interrupted") {
      const { markers } = registry;
      if (markers.receipt(caller) === undefined) markers.delete(caller);
    }
    return receiving.holdingOf(registry, caller);
  }

  async seal(
    caller: SplitCaller,
    _intake: string,
    { requestId, count }: { requestId: number; count: number },
  ): Promise<SplitCommitment> {
    const registry = this.#open();
    const transfer = registry.find(caller, registry.requests, requestId);
    if (transfer?.requestId !== requestId) return registry.whyGone(caller);
    if (![Infinity, count].includes(transfer.count)) return "countConflict";
    if (transfer.state !== "receiving") return "whole";
    if (receiving.firstMissing(transfer) < count) return requestId;
    registry.dropPackets(transfer, (index) => index >= count);
    return receiving.startRun(registry, transfer, caller);
  }

  /** Gives the registry, and throws if the store has been closed. */
  #open(): Registry {
    this.#registry.journal?.checkOpen();
    return this.#registry;
  }
}
