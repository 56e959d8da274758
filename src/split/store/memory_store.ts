// deno-lint-ignore-file require-await -- steps are atomic because none awaits
import { setBackgroundTimeout } from "../../internal/time.ts";
import { IdTable, Ledger, type Marker, Markers } from "./indexes.ts";
import type {
  SplitAdmission,
  SplitCaller,
  SplitCommitment,
  SplitHolding,
  SplitOutcome,
  SplitPacket,
  SplitReading,
  SplitRefusal,
  SplitStore,
  SplitUsage,
} from "./contract.ts";
import { Pulse } from "./pulse.ts";
import {
  costOf,
  LINGER_MS,
  PACKET_COST,
  scopeOf,
  transferCost,
} from "./rules.ts";
import { sizeWith, type Transfer, type Upload } from "./transfer.ts";

/** The least time between two searches for what has expired. */
const SWEEP_MS = 250;

/**
 * Keeps transfers in this process's memory. It is the default store: make one
 * yourself to watch its usage, or to share limits between wrappers.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { MemoryStore, withSplitRequests } from "@piecewise/http";
 *
 * const store = new MemoryStore();
 * const handler = withSplitRequests(() => new Response("done"), { store });
 * await handler(
 *   new Request("http://127.0.0.1/?maxPackets=2", { method: "POST", body: "a" }),
 * );
 * assertEquals((await store.usage()).transfers, 1);
 * ```
 */
export class MemoryStore implements SplitStore {
  #byName = new Map<string, Transfer>();
  #byKey = new Map<string, Transfer>();
  #requests = new IdTable<Transfer>();
  #responses = new IdTable<Transfer>();
  #uploads = new Map<string, Upload>();
  #markers = new Markers();
  #ledger = new Ledger<Transfer>((transfer) => this.#end(transfer));
  #sweptAt = 0;

  /** See {@linkcode SplitStore.admit}. */
  async admit(
    caller: SplitCaller,
    name: string,
    packet: SplitPacket,
  ): Promise<SplitAdmission> {
    const { index, requestId, count, head } = packet;
    let transfer = this.#find(caller, this.#requests, requestId);
    if (requestId !== undefined && transfer?.requestId !== requestId) {
      return this.#markers.get(caller) ?? "unknownRequest";
    }
    if (transfer) {
      if (count !== undefined && count !== transfer.count) {
        return "countConflict";
      }
      if (index >= transfer.count) return "badIndex";
      if (transfer.state !== "receiving") return "whole";
      const refusal = this.#ledger.claim(caller, PACKET_COST);
      if (refusal) return refusal;
    } else {
      const marker = this.#markers.get(caller);
      if (marker) return marker;
      const held = transferCost(caller, head);
      const refusal = this.#ledger.claim(caller, held + PACKET_COST, 1);
      if (refusal) return refusal;
      transfer = this.#open({ name, caller, head, count: count!, held });
    }
    const upload = { transfer, index, bytes: 0, pulse: new Pulse().keep() };
    this.#uploads.set(name, upload);
    transfer.uploads.add(upload);
    this.#touch(transfer);
    return "admitted";
  }

  /** See {@linkcode SplitStore.reserve}. */
  async reserve(
    caller: SplitCaller,
    name: string,
    bytes: number,
  ): Promise<"reserved" | SplitRefusal> {
    this.#sweep();
    const upload = this.#uploads.get(name);
    if (!upload || !this.#live(upload.transfer)) return "unknownRequest";
    const { transfer } = upload;
    if (sizeWith(upload, bytes) > caller.limits.maxRequestBytes) {
      if (transfer.state === "receiving") this.#end(transfer);
      return "maxRequestBytes";
    }
    const refusal = this.#ledger.claim(caller, bytes);
    if (refusal) return refusal;
    upload.bytes += bytes;
    if (transfer.state === "receiving") this.#touch(transfer);
    return "reserved";
  }

  /** See {@linkcode SplitStore.commit}. */
  async commit(
    caller: SplitCaller,
    name: string,
    body: Uint8Array,
  ): Promise<SplitCommitment> {
    const upload = this.#closeUpload(name);
    if (!upload || !this.#live(upload.transfer)) return "unknownRequest";
    const { transfer, index } = upload;
    if (transfer.state !== "receiving") {
      return caller.key === undefined ? "unknownRequest" : "whole";
    }
    this.#removePacket(transfer, index);
    transfer.packets.set(index, body);
    transfer.requestBytes += body.length;
    this.#hold(transfer, body.length + PACKET_COST);
    if (transfer.packets.size < transfer.count) {
      this.#touch(transfer);
      return transfer.requestId!;
    }
    transfer.state = "running";
    transfer.pulse = new Pulse();
    this.#requests.delete(transfer.requestId, transfer);
    this.#touch(transfer, Infinity);
    const { head, count, requestBytes } = transfer;
    return { transfer: transfer.name, head, count, bytes: requestBytes };
  }

  /** See {@linkcode SplitStore.abandon}. */
  async abandon(_caller: SplitCaller, name: string): Promise<void> {
    this.#abandon(name);
  }

  /** See {@linkcode SplitStore.take}. */
  async take(
    _caller: SplitCaller,
    name: string,
    index: number,
  ): Promise<Uint8Array | undefined> {
    const transfer = this.#running(name);
    return transfer && this.#removePacket(transfer, index);
  }

  /** See {@linkcode SplitStore.renew}. */
  async renew(_caller: SplitCaller, name: string): Promise<boolean> {
    return this.#running(name) !== undefined;
  }

  /** See {@linkcode SplitStore.append}. */
  async append(
    caller: SplitCaller,
    name: string,
    packets: Uint8Array[],
  ): Promise<"appended" | SplitRefusal> {
    this.#sweep();
    const transfer = this.#running(name);
    if (!transfer) return "unknownRequest";
    const cost = costOf(packets);
    const refusal = this.#ledger.claim(caller, cost);
    if (refusal) return refusal;
    transfer.held += cost;
    for (const packet of packets) transfer.answer.push(packet);
    return "appended";
  }

  /** See {@linkcode SplitStore.finish}. */
  async finish(
    caller: SplitCaller,
    name: string,
    { summary, failed }: SplitOutcome,
  ): Promise<number | SplitRefusal> {
    const transfer = this.#running(name);
    if (!transfer) return "unknownRequest";
    this.#hold(transfer, summary.length - costOf(transfer.packets.values()));
    transfer.packets.clear();
    if (failed) {
      this.#hold(transfer, -costOf(transfer.answer));
      transfer.answer = [new Uint8Array()];
    }
    transfer.state = "answered";
    transfer.summary = summary;
    this.#touch(transfer);
    transfer.responseId = this.#responses.add(transfer, caller.limits.ids);
    return transfer.responseId;
  }

  /** See {@linkcode SplitStore.read}. */
  async read(
    caller: SplitCaller,
    index: number,
    responseId?: number,
  ): Promise<SplitReading> {
    const transfer = this.#find(caller, this.#responses, responseId);
    if (responseId === undefined) {
      if (transfer?.state === "running") return "running";
      if (transfer?.state !== "answered") {
        return this.#markers.get(caller) ?? "unknownRequest";
      }
    } else if (transfer?.responseId !== responseId) return "unknownResponse";
    const { answer, seen, summary } = transfer;
    const packet = answer[index];
    if (!packet) return "badIndex";
    seen.add(index);
    transfer.keepsAnswer ||= caller.keepsAnswer;
    if (seen.size < answer.length) this.#touch(transfer);
    else if (caller.key === undefined) this.#end(transfer);
    else {
      this.#responses.delete(transfer.responseId, transfer);
      this.#ledger.setSpare(caller, transfer, true);
      const longest = transfer.keepsAnswer ? Infinity : LINGER_MS;
      this.#touch(transfer, Math.min(longest, caller.limits.idleTimeoutMs));
    }
    return { id: transfer.responseId!, count: answer.length, summary, packet };
  }

  /** See {@linkcode SplitStore.release}. */
  async release(caller: SplitCaller): Promise<void> {
    const transfer = this.#byKey.get(scopeOf(caller));
    if (transfer) this.#end(transfer, "unknownRequest");
  }

  /** See {@linkcode SplitStore.usage}. */
  async usage(): Promise<SplitUsage> {
    this.#sweep();
    const { transfers, bytes } = this.#ledger.total;
    return { transfers, bytes };
  }

  /** See {@linkcode SplitStore.inspect}. */
  async inspect(caller: SplitCaller): Promise<SplitHolding | SplitRefusal> {
    const state = this.#find(caller, this.#requests, undefined)?.state;
    if (state && state !== "ended") return { state };
    return this.#markers.get(caller) ?? "unknownRequest";
  }

  #open(
    fields: Pick<Transfer, "name" | "caller" | "head" | "count" | "held">,
  ): Transfer {
    const { name, caller } = fields;
    const transfer: Transfer = {
      ...fields,
      scope: scopeOf(caller),
      state: "receiving",
      deadline: Infinity,
      endOfLife: Date.now() + caller.limits.maxLifetimeMs,
      packets: new Map(),
      requestBytes: 0,
      uploads: new Set(),
      summary: "",
      answer: [],
      seen: new Set(),
    };
    transfer.requestId = this.#requests.add(transfer, caller.limits.ids);
    this.#byName.set(name, transfer);
    if (caller.key !== undefined) this.#byKey.set(transfer.scope, transfer);
    return transfer;
  }

  #find(
    caller: SplitCaller,
    ids: IdTable<Transfer>,
    id: number | undefined,
  ): Transfer | undefined {
    this.#sweep();
    const scope = scopeOf(caller);
    const found = caller.key === undefined
      ? ids.get(id)
      : this.#byKey.get(scope);
    return found?.scope === scope && this.#live(found) ? found : undefined;
  }

  /** Only the run knows its transfer's name, so asking is a sign of life. */
  #running(name: string): Transfer | undefined {
    const found = this.#byName.get(name);
    found?.pulse?.beat();
    return found?.state === "running" && this.#live(found) ? found : undefined;
  }

  /** Ends what no timer will: on workerd, timers die with their request. */
  #sweep(): void {
    const now = Date.now();
    if (Math.abs(now - this.#sweptAt) < SWEEP_MS) return;
    this.#sweptAt = now;
    for (const [name, { pulse, transfer }] of this.#uploads) {
      const { idleTimeoutMs } = transfer.caller.limits;
      if (pulse.hasStopped(idleTimeoutMs)) this.#abandon(name);
    }
    for (const transfer of this.#byName.values()) {
      if (!this.#live(transfer) || transfer.state !== "running") continue;
      if (transfer.pulse!.hasStopped()) this.#end(transfer, "interrupted");
    }
    this.#markers.sweep();
  }

  #abandon(name: string): void {
    const transfer = this.#closeUpload(name)?.transfer;
    if (transfer?.state !== "receiving") return;
    if (transfer.packets.size + transfer.uploads.size === 0) {
      this.#end(transfer);
    }
  }

  #closeUpload(name: string): Upload | undefined {
    const upload = this.#uploads.get(name);
    if (!upload) return;
    this.#uploads.delete(name);
    upload.pulse.stop();
    upload.transfer.uploads.delete(upload);
    this.#ledger.adjust(upload.transfer.caller, -upload.bytes - PACKET_COST);
    return upload;
  }

  #removePacket(transfer: Transfer, index: number): Uint8Array | undefined {
    const packet = transfer.packets.get(index);
    if (!packet) return;
    transfer.packets.delete(index);
    transfer.requestBytes -= packet.length;
    this.#hold(transfer, -costOf([packet]));
    return packet;
  }

  #hold(transfer: Transfer, bytes: number): void {
    transfer.held += bytes;
    this.#ledger.adjust(transfer.caller, bytes);
  }

  /** Ends the transfer if its time is up. Timers can be late. */
  #live(transfer: Transfer): boolean {
    if (transfer.deadline <= Date.now()) this.#end(transfer);
    return transfer.state !== "ended";
  }

  #touch(transfer: Transfer, ms = transfer.caller.limits.idleTimeoutMs): void {
    const previous = transfer.deadline;
    transfer.deadline = Math.min(Date.now() + ms, transfer.endOfLife);
    // A timer that fires early sets itself again, which is cheaper than
    // replacing it for every chunk.
    if (transfer.deadline < previous) this.#watch(transfer);
  }

  #watch(transfer: Transfer): void {
    clearTimeout(transfer.timer);
    transfer.timer = setBackgroundTimeout(() => {
      if (this.#live(transfer)) this.#watch(transfer);
    }, transfer.deadline - Date.now());
  }

  #end(transfer: Transfer, marker?: Marker): void {
    if (transfer.state === "ended") return;
    const { caller } = transfer;
    if (transfer.state !== "receiving") marker ??= "unknownRequest";
    if (marker && caller.key !== undefined) this.#markers.add(caller, marker);
    transfer.state = "ended";
    transfer.packets.clear();
    transfer.answer = [];
    clearTimeout(transfer.timer);
    this.#byName.delete(transfer.name);
    this.#byKey.delete(transfer.scope);
    this.#requests.delete(transfer.requestId, transfer);
    this.#responses.delete(transfer.responseId, transfer);
    this.#ledger.setSpare(caller, transfer, false);
    this.#ledger.adjust(caller, -transfer.held, -1);
  }
}
