// The rules of storage, part two: the steps until a request is whole.
import type {
  SplitAdmission,
  SplitCaller,
  SplitCommitment,
  SplitHolding,
  SplitLimits,
  SplitPacket,
  SplitRefusal,
  SplitWholeRequest,
} from "../contract.ts";
import type { Demand } from "./ledger.ts";
import { pulseIfNeeded } from "./heartbeat.ts";
import type { Registry } from "./registry.ts";
import { PACKET_COST, transferCost } from "../conventions.ts";
import {
  type Sized,
  sizeWith,
  type Transfer,
  type Upload,
} from "./transfer.ts";

/** Each method is the `SplitStore` step of the same name. */
export class Receiving<Bytes extends Sized> {
  #registry: Registry<Bytes>;

  constructor(registry: Registry<Bytes>) {
    this.#registry = registry;
  }

  admit(
    caller: SplitCaller,
    name: string,
    packet: SplitPacket,
  ): SplitAdmission {
    const registry = this.#registry;
    const { index, requestId, count, head } = packet;
    let transfer = registry.find(caller, registry.requests, requestId);
    if (requestId !== undefined && transfer?.requestId !== requestId) {
      return registry.gone(caller);
    }
    if (transfer) {
      if (count !== undefined && count !== transfer.count) {
        return "countConflict";
      }
      if (index >= transfer.count) return "badIndex";
      if (transfer.state !== "receiving") return "whole";
    }
    const refusal = transfer
      ? this.#makeRoom(caller, transfer, { bytes: PACKET_COST })
      : registry.markers.get(caller) ?? registry.ledger.makeRoom(caller, {
        bytes: transferCost(caller, head) + PACKET_COST,
        transfers: 1,
      });
    if (refusal) return refusal;
    transfer ??= this.#open(caller, name, packet);
    const pulse = pulseIfNeeded()?.keep();
    const upload = {
      name,
      transfer,
      requestId: transfer.requestId,
      index,
      bytes: 0,
      requestLength: expectedLength(packet, transfer.count),
      pulse,
    };
    registry.ledger.adjust(caller, PACKET_COST);
    registry.uploads.set(name, upload);
    transfer.uploads.add(upload);
    registry.touch(transfer);
    return "admitted";
  }

  reserve(
    caller: SplitCaller,
    name: string,
    bytes: number,
  ): "reserved" | SplitRefusal {
    const registry = this.#registry;
    registry.sweep();
    const upload = registry.uploads.get(name);
    if (!upload || !this.#isWanted(upload)) return "unknownRequest";
    const { transfer } = upload;
    if (sizeWith(upload, bytes) > caller.limits.maxRequestBytes) {
      if (transfer.state === "receiving") registry.end(transfer);
      return "maxRequestBytes";
    }
    const refusal = this.#makeRoom(caller, transfer, {
      bytes,
      arrived: upload.bytes + PACKET_COST,
      rest: upload.requestLength && upload.requestLength - sizeWith(upload, 0),
    });
    if (refusal) return refusal;
    registry.ledger.adjust(caller, bytes);
    upload.bytes += bytes;
    if (transfer.state === "receiving") registry.touch(transfer);
    return "reserved";
  }

  commit(name: string, bytes: Bytes, tag: string | undefined): SplitCommitment {
    const registry = this.#registry;
    const upload = registry.uploads.get(name);
    if (!upload) return "unknownRequest";
    const { transfer, index } = upload;
    const isWanted = this.#isWanted(upload);
    if (!isWanted || transfer.state !== "receiving") {
      registry.closeUpload(upload);
      const isKeyed = transfer.caller.key !== undefined;
      return isWanted && isKeyed ? "whole" : "unknownRequest";
    }
    registry.journal?.savePacket(upload);
    registry.closeUpload(upload);
    registry.putPacket(transfer, index, { bytes, tag });
    registry.touch(transfer);
    this.#stopWaiting(transfer);
    const isWhole = transfer.packets.size === transfer.count;
    return isWhole ? this.#run(transfer) : transfer.requestId;
  }

  seal(
    caller: SplitCaller,
    { requestId, count }: { requestId: number; count: number },
  ): SplitCommitment {
    const registry = this.#registry;
    const transfer = registry.find(caller, registry.requests, requestId);
    if (transfer?.requestId !== requestId) return registry.gone(caller);
    if (transfer.count !== Infinity) return "countConflict";
    if (transfer.state !== "receiving") return "whole";
    if (firstMissing(transfer) < count) return requestId;
    registry.dropPackets(transfer, (index) => index >= count);
    return this.#run(transfer);
  }

  inspect(
    caller: SplitCaller,
    { start, end } = { start: 0, end: 0 },
  ): SplitHolding | SplitRefusal {
    const transfer = this.#registry.find(caller);
    if (!transfer) return this.#registry.gone(caller);
    const { state, requestId, head, requestBytes: bytes, deadline } = transfer;
    if (state !== "receiving") {
      return { state: state as "running" | "answered" };
    }
    const packets: [number, number, string | undefined][] = [];
    for (let index = start; index < end; index++) {
      const packet = transfer.packets.get(index);
      if (packet) packets.push([index, packet.bytes.length, packet.tag]);
    }
    const count = transfer.packets.size;
    return {
      state,
      requestId,
      head,
      count,
      bytes,
      expiresAt: deadline,
      packets,
    };
  }

  takeOver(
    caller: SplitCaller,
    { trim }: { trim: boolean },
  ): SplitHolding | SplitRefusal {
    const registry = this.#registry;
    const transfer = registry.find(caller);
    if (transfer?.state === "receiving") {
      this.#renumber(transfer, "random");
      const end = trim ? firstMissing(transfer) : Infinity;
      registry.dropPackets(transfer, (index) => index > end);
      // Their bytes count until they end, but no longer as the request's.
      transfer.uploads.clear();
      registry.touch(transfer);
      if (transfer.packets.size === 0) {
        transfer.mayBeEmpty = true;
        registry.journal?.notes.save(transfer);
      }
    } else if (!transfer && registry.gone(caller) !== "interrupted") {
      const { markers } = registry;
      if (markers.receipt(caller) === undefined) markers.delete(caller);
    }
    return this.inspect(caller);
  }

  #makeRoom(
    caller: SplitCaller,
    transfer: Transfer<Bytes>,
    demand: Demand<Transfer<Bytes>>,
  ): SplitRefusal | undefined {
    const registry = this.#registry;
    // A late copy of a packet is nothing that its request waits for.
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

  #stopWaiting(transfer: Transfer<Bytes>): void {
    if (!transfer.wait) return;
    this.#registry.ledger.setWait(transfer, undefined);
    this.#registry.journal?.notes.save(transfer);
  }

  #open(
    caller: SplitCaller,
    name: string,
    { head, count }: SplitPacket,
  ): Transfer<Bytes> {
    const endOfLife = Date.now() + caller.limits.maxLifetimeMs;
    const transfer = this.#registry.add({
      name,
      caller,
      head,
      count: count!,
      endOfLife,
    });
    try {
      this.#renumber(transfer, caller.limits.ids);
    } catch (error) {
      this.#registry.end(transfer);
      throw error;
    }
    return transfer;
  }

  #renumber(transfer: Transfer<Bytes>, style: SplitLimits["ids"]): void {
    const { requests, journal } = this.#registry;
    const requestId = requests.next(style);
    journal?.saveReceiving(transfer, requestId);
    requests.delete(transfer.requestId, transfer);
    requests.set(transfer.requestId = requestId, transfer);
  }

  #isWanted({ transfer, requestId }: Upload<Bytes>): boolean {
    return this.#registry.isLive(transfer) && transfer.requestId === requestId;
  }

  #run(transfer: Transfer<Bytes>): SplitWholeRequest {
    const registry = this.#registry;
    registry.journal?.saveRunning(transfer);
    transfer.state = "running";
    transfer.pulse = pulseIfNeeded();
    registry.requests.delete(transfer.requestId, transfer);
    registry.touch(transfer);
    this.#stopWaiting(transfer);
    const { name, head, packets, requestBytes } = transfer;
    return { transfer: name, head, count: packets.size, bytes: requestBytes };
  }
}

/** An estimate that is too high by a short last packet costs a wait. A low one could cost a request. */
function expectedLength(
  { requestLength, length = 0 }: SplitPacket,
  count: number,
): number {
  return requestLength ?? (count === Infinity ? 0 : count * length);
}

function firstMissing({ packets }: Transfer<Sized>): number {
  let index = 0;
  while (packets.has(index)) index++;
  return index;
}
