// How MemoryStore and FileStore find, count and end transfers. Nothing here
// awaits, so each step is atomic.
import { setBackgroundTimeout } from "../../internal/time.ts";
import type { SplitCaller } from "../contract.ts";
import { IdTable } from "./id_table.ts";
import { type MarkerKind, Markers } from "./markers.ts";
import { Ledger, LISTS } from "./ledger.ts";
import {
  HEARTBEAT_MS,
  LINGER_MS,
  PACKET_COST,
  scopeOf,
  transferCost,
} from "../conventions.ts";
import type {
  Journal,
  Opening,
  OpenIntake,
  Sized,
  Transfer,
} from "./transfer.ts";

/** The least time between two searches for what has expired. */
const SWEEP_MS = 250;
/**
 * A run that has not been renewed for this many ticks has ended without telling
 * the store, perhaps because the store failed. Ticks are counted, and not time,
 * because whatever holds up a run's timer holds up the store's too.
 */
const MOST_SILENT_TICKS = 5;
const TICK_MS = 2 * HEARTBEAT_MS;

/** All transfers of one store. */
export class Registry<Bytes extends Sized = Sized> {
  readonly journal: Journal<Bytes> | undefined;
  readonly requests: IdTable<Transfer<Bytes>> = new IdTable();
  readonly responses: IdTable<Transfer<Bytes>> = new IdTable();
  readonly intakes: Map<string, OpenIntake<Bytes>> = new Map();
  readonly markers: Markers;
  readonly ledger: Ledger = new Ledger((old) => this.#evict(old));
  /** The latest `spareSince` of any transfer. */
  lastSpareSince = 0;
  #byName = new Map<string, Transfer<Bytes>>();
  #byKey = new Map<string, Transfer<Bytes>>();
  #sweptAt = 0;

  /** Without a `journal`, nothing outlasts the process. */
  constructor(journal?: Journal<Bytes>) {
    this.journal = journal;
    this.markers = new Markers(journal?.markers);
  }

  /** Lists and counts a transfer, whatever the limits say. It has no id yet. */
  add(opening: Opening): Transfer<Bytes> {
    const { name, caller, head } = opening;
    const transfer: Transfer<Bytes> = {
      ...opening,
      scope: scopeOf(caller),
      state: "receiving",
      charged: transferCost(caller, head),
      activeAt: Date.now(),
      deadline: Infinity,
      silentTicks: 0,
      requestId: -1,
      packets: new Map(),
      requestBytes: 0,
      intakes: new Set(),
      summary: "",
      answer: [],
      seen: new Set(),
    };
    this.ledger.adjust(caller, transfer.charged, 1);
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
    // A running request may keep its id from others, but cannot be found by it.
    if (caller.key === undefined && found?.state === "running") return;
    return found?.scope === scope && this.isLive(found) ? found : undefined;
  }

  /** The refusal for a caller whose transfer is not there. */
  whyGone(caller: SplitCaller): MarkerKind {
    return this.markers.get(caller) ?? "unknownRequest";
  }

  /** Finds a running transfer. Only its run knows the name, so each call counts as a heartbeat. */
  running(name: string): Transfer<Bytes> | undefined {
    const found = this.#byName.get(name);
    found?.heartbeat?.beat();
    if (found) found.silentTicks = 0;
    return found?.state === "running" && this.isLive(found) ? found : undefined;
  }

  /** Keeps a packet, in place of any earlier copy. */
  putPacket(
    transfer: Transfer<Bytes>,
    index: number,
    packet: { bytes: Bytes; tag?: string },
  ): void {
    const earlier = this.takePacket(transfer, index);
    if (earlier) this.journal?.freeReplaced(transfer, earlier);
    transfer.packets.set(index, packet);
    transfer.requestBytes += packet.bytes.length;
    this.charge(transfer, this.#costOf(transfer, index, packet.bytes));
  }

  /** Stops counting a packet, and gives its bytes. */
  takePacket(transfer: Transfer<Bytes>, index: number): Bytes | undefined {
    const bytes = transfer.packets.get(index)?.bytes;
    if (!bytes) return;
    transfer.packets.delete(index);
    transfer.requestBytes -= bytes.length;
    this.charge(transfer, -this.#costOf(transfer, index, bytes));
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
      this.journal?.dropPacket(transfer, index, bytes);
    }
  }

  /** Counts `bytes` more for a transfer, or fewer. */
  charge(transfer: Transfer, bytes: number): void {
    transfer.charged += bytes;
    this.ledger.adjust(transfer.caller, bytes);
  }

  /** Stops counting an intake. */
  closeIntake(intake: OpenIntake<Bytes>): void {
    this.intakes.delete(intake.name);
    intake.heartbeat?.stop();
    intake.transfer.intakes.delete(intake);
    this.ledger.adjust(intake.transfer.caller, -intake.bytes - PACKET_COST);
  }

  /** See `SplitStore.abandon`. */
  abandon(name: string): void {
    const intake = this.intakes.get(name);
    if (!intake) return;
    this.journal?.dropIntake(name);
    this.closeIntake(intake);
    const { state, packets, intakes } = intake.transfer;
    if (state === "receiving" && packets.size + intakes.size === 0) {
      this.end(intake.transfer);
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

  /**
   * Ends what has expired or died. Timers are not enough, because on workerd
   * they die with their call.
   */
  sweep(): void {
    const now = Date.now();
    if (Math.abs(now - this.#sweptAt) < SWEEP_MS) return;
    this.#sweptAt = now;
    for (const intake of this.intakes.values()) {
      const { name, heartbeat, transfer } = intake;
      const { idleTimeoutMs } = transfer.caller.limits;
      // No packet goes on arriving for so long after its transfer has ended, so
      // the step that should have abandoned this one has failed.
      const isLeftOver = transfer.state === "ended" &&
        now - transfer.activeAt > 2 * idleTimeoutMs;
      if (isLeftOver || heartbeat?.hasStopped(idleTimeoutMs)) {
        this.abandon(name);
      }
    }
    for (const transfer of this.#byName.values()) {
      if (!this.isLive(transfer) || transfer.state !== "running") continue;
      if (transfer.heartbeat?.hasStopped()) this.end(transfer, "interrupted");
    }
    this.markers.sweep();
  }

  /** Whether the transfer goes on. Timers can be late, so this ends one whose deadline has passed. */
  isLive(transfer: Transfer): boolean {
    if (transfer.deadline <= Date.now()) {
      // The handler may still be at work, so its key must not start another run.
      this.end(
        transfer,
        transfer.state === "running" ? "interrupted" : undefined,
      );
    }
    return transfer.state !== "ended";
  }

  /** Notes that the transfer was used at `time`, which puts off its deadline. */
  touch(transfer: Transfer, time: number = Date.now()): void {
    const { state, receipt, deadline: previous } = transfer;
    transfer.activeAt = time;
    transfer.deadline = Math.min(
      time + idleLimitOf(transfer),
      transfer.endOfLife,
      transfer.endsBy ?? Infinity,
    );
    const yields = state === "receiving" || receipt !== undefined;
    this.ledger.list("yielding", transfer, yields);
    const isKept = receipt !== undefined && transfer.spareSince === undefined;
    this.ledger.list("kept", transfer, isKept);
    this.journal?.notes.touch(transfer);
    // A timer that fires early sets itself again, which is cheaper than
    // replacing it for every chunk.
    if (transfer.deadline < previous) this.#setTimer(transfer);
  }

  /** Brings the transfer's deadline forward to `time`, unless it is sooner already. */
  endBy(transfer: Transfer, time: number): void {
    transfer.deadline = Math.min(transfer.deadline, time);
    this.#setTimer(transfer);
  }

  /** Watches a run that has just begun, and ends it if it falls silent. */
  watchRun(transfer: Transfer): void {
    transfer.silentTicks = 0;
    this.#setTimer(transfer);
  }

  /** Ends a transfer. One whose handler has run always leaves a marker. */
  end(transfer: Transfer, kind?: MarkerKind, receipt?: string): void {
    if (transfer.state === "ended") return;
    const { caller, name } = transfer;
    if (transfer.state !== "receiving") kind ??= "unknownRequest";
    if (kind && caller.key !== undefined) {
      const endedAt = Math.min(transfer.deadline, Date.now());
      const endsBy = receipt === undefined ? undefined : transfer.endsBy;
      const ending = { transfer: name, receipt, endedAt, endsBy };
      this.markers.add(caller, kind, ending);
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
    this.ledger.adjust(caller, -transfer.charged, -1);
  }

  /** Stops all timers, and ends nothing. */
  close(): void {
    for (const { timer } of this.#byName.values()) clearTimeout(timer);
    for (const { heartbeat } of this.intakes.values()) heartbeat?.stop();
    this.markers.close();
  }

  #evict(transfer: Transfer): void {
    const { state, caller, receipt } = transfer;
    if (state === "receiving" && caller.leavesReceipt) {
      this.end(transfer, "unknownRequest", "");
    } else this.end(transfer, undefined, receipt);
  }

  #costOf({ caller }: Transfer, index: number, { length }: Bytes): number {
    const least = this.journal?.leastPacketCost(caller, index) ?? 0;
    return Math.max(length + PACKET_COST, least);
  }

  #setTimer(transfer: Transfer): void {
    clearTimeout(transfer.timer);
    const longestMs = transfer.state === "running" ? TICK_MS : Infinity;
    transfer.timer = setBackgroundTimeout(() => {
      const isSilent = transfer.state === "running" &&
        ++transfer.silentTicks > MOST_SILENT_TICKS;
      if (isSilent) this.end(transfer, "interrupted");
      if (this.isLive(transfer)) this.#setTimer(transfer);
    }, Math.min(Math.max(transfer.deadline - Date.now(), 0), longestMs));
  }
}

/** How long a transfer may go unused. */
function idleLimitOf(
  { state, caller, isRead, keepsAnswer }: Transfer,
): number {
  if (state === "running") return Infinity;
  const longest = isRead && !keepsAnswer ? LINGER_MS : Infinity;
  return Math.min(longest, caller.limits.idleTimeoutMs);
}
