// The rules of storage, part one: how transfers are found, counted and ended.
// MemoryStore and FileStore both run them. No step waits, so each is atomic.
import { setBackgroundTimeout } from "../../internal/time.ts";
import type { SplitCaller, SplitUsage } from "../contract.ts";
import { IdTable, type Marker, Markers } from "./markers.ts";
import { Ledger, LISTS } from "./ledger.ts";
import {
  LINGER_MS,
  PACKET_COST,
  scopeOf,
  transferCost,
} from "../conventions.ts";
import type { Journal, Opening, Sized, Transfer, Upload } from "./transfer.ts";

/** The least time between two searches for what has expired. */
const SWEEP_MS = 250;

/** All transfers of one store. */
export class Registry<Bytes extends Sized> {
  readonly journal: Journal<Bytes> | undefined;
  readonly requests: IdTable<Transfer<Bytes>> = new IdTable();
  readonly responses: IdTable<Transfer<Bytes>> = new IdTable();
  readonly uploads: Map<string, Upload<Bytes>> = new Map();
  readonly markers: Markers;
  readonly ledger: Ledger<Transfer<Bytes>> = new Ledger((old) =>
    this.#evict(old)
  );
  #byName = new Map<string, Transfer<Bytes>>();
  #byKey = new Map<string, Transfer<Bytes>>();
  #sweptAt = 0;

  /** Without a `journal`, nothing outlasts the process. */
  constructor(journal?: Journal<Bytes>) {
    this.journal = journal;
    this.markers = new Markers(journal?.marks);
  }

  /** Lists and counts a transfer, whatever the limits say. It has no id yet. */
  add(opening: Opening): Transfer<Bytes> {
    const { name, caller, head } = opening;
    const transfer: Transfer<Bytes> = {
      ...opening,
      scope: scopeOf(caller),
      state: "receiving",
      held: transferCost(caller, head),
      activeAt: Date.now(),
      deadline: Infinity,
      requestId: -1,
      packets: new Map(),
      requestBytes: 0,
      uploads: new Set(),
      summary: "",
      answer: [],
      seen: new Set(),
    };
    this.ledger.adjust(caller, transfer.held, 1);
    this.#byName.set(name, transfer);
    if (caller.key !== undefined) this.#byKey.set(transfer.scope, transfer);
    return transfer;
  }

  /** The caller's transfer: by its key if it has one, and else by `id`. */
  find(
    caller: SplitCaller,
    ids = this.requests,
    id?: number,
  ): Transfer<Bytes> | undefined {
    this.sweep();
    const scope = scopeOf(caller);
    const found = caller.key === undefined
      ? ids.get(id)
      : this.#byKey.get(scope);
    return found?.scope === scope && this.isLive(found) ? found : undefined;
  }

  /** What a caller is told whose transfer is not there. */
  gone(caller: SplitCaller): Marker {
    return this.markers.get(caller) ?? "unknownRequest";
  }

  /** Only the run knows its transfer's name, so asking is a sign of life. */
  running(name: string): Transfer<Bytes> | undefined {
    const found = this.#byName.get(name);
    found?.pulse?.beat();
    return found?.state === "running" && this.isLive(found) ? found : undefined;
  }

  /** Keeps a packet, in place of any earlier copy. */
  putPacket(
    transfer: Transfer<Bytes>,
    index: number,
    packet: { bytes: Bytes; tag?: string },
  ): void {
    this.takePacket(transfer, index);
    transfer.packets.set(index, packet);
    transfer.requestBytes += packet.bytes.length;
    this.hold(transfer, this.#costOf(transfer, index, packet.bytes));
  }

  /** Stops counting a packet, and gives its bytes. */
  takePacket(transfer: Transfer<Bytes>, index: number): Bytes | undefined {
    const bytes = transfer.packets.get(index)?.bytes;
    if (!bytes) return;
    transfer.packets.delete(index);
    transfer.requestBytes -= bytes.length;
    this.hold(transfer, -this.#costOf(transfer, index, bytes));
    return bytes;
  }

  /** Drops the packets for which `isUnwanted` holds. */
  dropPackets(
    transfer: Transfer<Bytes>,
    isUnwanted: (index: number, bytes: Bytes) => boolean,
  ): void {
    for (const [index, { bytes }] of transfer.packets) {
      if (!isUnwanted(index, bytes)) continue;
      this.takePacket(transfer, index);
      this.journal?.dropPacket(transfer, index);
    }
  }

  /** Counts `bytes` more for a transfer, or fewer. */
  hold(transfer: Transfer<Bytes>, bytes: number): void {
    transfer.held += bytes;
    this.ledger.adjust(transfer.caller, bytes);
  }

  /** Stops counting an upload. */
  closeUpload(upload: Upload<Bytes>): void {
    this.uploads.delete(upload.name);
    upload.pulse?.stop();
    upload.transfer.uploads.delete(upload);
    this.ledger.adjust(upload.transfer.caller, -upload.bytes - PACKET_COST);
  }

  /** See `SplitStore.abandon`. */
  abandon(name: string): void {
    const upload = this.uploads.get(name);
    if (!upload) return;
    this.closeUpload(upload);
    const { state, packets, uploads } = upload.transfer;
    if (state === "receiving" && packets.size + uploads.size === 0) {
      this.end(upload.transfer);
    }
  }

  /** See `SplitStore.release`. */
  release(caller: SplitCaller): void {
    const transfer = this.#byKey.get(scopeOf(caller));
    if (transfer) this.end(transfer, "unknownRequest");
    else if (caller.key !== undefined) {
      // The release may have overtaken the first packet.
      this.markers.add(caller, "unknownRequest");
    }
  }

  /** See `SplitStore.usage`. */
  usage(): SplitUsage {
    this.sweep();
    const { transfers, bytes } = this.ledger.total;
    return { transfers, bytes };
  }

  /** Ends what no timer will: on workerd, timers die with their request. */
  sweep(): void {
    const now = Date.now();
    if (Math.abs(now - this.#sweptAt) < SWEEP_MS) return;
    this.#sweptAt = now;
    for (const { name, pulse, transfer } of this.uploads.values()) {
      const { idleTimeoutMs } = transfer.caller.limits;
      if (pulse?.hasStopped(idleTimeoutMs)) this.abandon(name);
    }
    for (const transfer of this.#byName.values()) {
      if (!this.isLive(transfer) || transfer.state !== "running") continue;
      if (transfer.pulse?.hasStopped()) this.end(transfer, "interrupted");
    }
    this.markers.sweep();
  }

  /** Ends the transfer if its time is up. Timers can be late. */
  isLive(transfer: Transfer<Bytes>): boolean {
    if (transfer.deadline <= Date.now()) this.end(transfer);
    return transfer.state !== "ended";
  }

  /** Notes that the transfer was used at `time`, which puts off its deadline. */
  touch(transfer: Transfer<Bytes>, time: number = Date.now()): void {
    const { state, receipt, deadline: previous } = transfer;
    transfer.activeAt = time;
    transfer.deadline = Math.min(
      time + patienceOf(transfer),
      transfer.endOfLife,
    );
    const yields = state === "receiving" || receipt !== undefined;
    this.ledger.list("yielding", transfer, yields);
    const isKept = receipt !== undefined && transfer.spareSince === undefined;
    this.ledger.list("kept", transfer, isKept);
    this.journal?.notes.touch(transfer);
    // A timer that fires early sets itself again, which is cheaper than
    // replacing it for every chunk.
    if (transfer.deadline < previous) this.#watch(transfer);
  }

  /** Ends a transfer. One whose handler has run always leaves a marker. */
  end(transfer: Transfer<Bytes>, marker?: Marker, receipt?: string): void {
    if (transfer.state === "ended") return;
    const { caller, name } = transfer;
    if (transfer.state !== "receiving") marker ??= "unknownRequest";
    if (marker && caller.key !== undefined) {
      const endedAt = Math.min(transfer.deadline, Date.now());
      this.markers.add(caller, marker, { transfer: name, receipt, endedAt });
    }
    this.journal?.dropTransfer(transfer);
    transfer.state = "ended";
    transfer.packets.clear();
    transfer.answer = [];
    clearTimeout(transfer.timer);
    this.#byName.delete(name);
    this.#byKey.delete(transfer.scope);
    this.requests.delete(transfer.requestId, transfer);
    this.responses.delete(transfer.responseId, transfer);
    for (const list of LISTS) this.ledger.list(list, transfer, false);
    this.ledger.adjust(caller, -transfer.held, -1);
  }

  /** Stops all timers, and ends nothing. */
  close(): void {
    for (const { timer } of this.#byName.values()) clearTimeout(timer);
    for (const { pulse } of this.uploads.values()) pulse?.stop();
    this.markers.close();
  }

  #evict(transfer: Transfer<Bytes>): void {
    const { state, caller, receipt } = transfer;
    if (state === "receiving" && caller.leavesReceipt) {
      this.end(transfer, "unknownRequest", "");
    } else this.end(transfer, undefined, receipt);
  }

  #costOf(
    { caller }: Transfer<Bytes>,
    index: number,
    { length }: Bytes,
  ): number {
    const least = this.journal?.leastPacketCost(caller, index) ?? 0;
    return Math.max(length + PACKET_COST, least);
  }

  #watch(transfer: Transfer<Bytes>): void {
    clearTimeout(transfer.timer);
    transfer.timer = setBackgroundTimeout(() => {
      if (this.isLive(transfer)) this.#watch(transfer);
    }, Math.max(transfer.deadline - Date.now(), 0));
  }
}

/** How long a transfer may go unused. */
function patienceOf(
  { state, caller, isRead, keepsAnswer }: Transfer<Sized>,
): number {
  if (state === "running") return Infinity;
  const longest = isRead && !keepsAnswer ? LINGER_MS : Infinity;
  return Math.min(longest, caller.limits.idleTimeoutMs);
}
