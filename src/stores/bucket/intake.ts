// One packet on its way into the bucket. It lives for one call, on one instance.
import type {
  SplitAdmission,
  SplitCaller,
  SplitCommitment,
  SplitPacket,
  SplitRefusal,
} from "../contract.ts";
import { randomId } from "../conventions.ts";
import { ObjectWriter } from "../objects/object_writer.ts";
import {
  folderOf,
  groupOf,
  tableOf,
  tidyFolder,
  tidyPacket,
} from "./folders.ts";
import type { Draft, Logs } from "./logs.ts";
import { lengthOf, type StoredPacket, totalsOf } from "./packet_table.ts";
import * as receiving from "./receiving.ts";
import { randomName } from "./records.ts";
import {
  type Arrival,
  end,
  findRequest,
  isReceiving,
  touchIfDue,
  type Transfer,
  whyGone,
} from "./state.ts";

/** Puts a packet's objects first, and then names them in the log. */
export class BucketIntake {
  #logs: Logs;
  #caller: SplitCaller;
  #name: string;
  #group = randomName();
  #writer: ObjectWriter;
  #home = "";
  #folder = "";
  #requestId = -1;
  #index = 0;
  #reserved = 0;
  /** Until it has this many bytes, or until `#refreshAt`, the intake need not ask the bucket. */
  #room = 0;
  #refreshAt = 0;
  /** Whether the log may name the packet's objects, even if `commit` has failed. */
  #mayBeNamed = false;

  constructor(logs: Logs, caller: SplitCaller, name: string) {
    this.#logs = logs;
    this.#caller = caller;
    this.#name = name;
    this.#writer = new ObjectWriter((number, bytes) =>
      logs.bodies.put(`${groupOf(this.#folder, this.#group)}/${number}`, bytes)
    );
  }

  async admit(packet: SplitPacket): Promise<SplitAdmission> {
    const { index, requestId, count } = packet;
    const id = requestId ?? randomId();
    this.#index = index;
    this.#home = await this.#logs.homeOf(this.#caller, id);
    return await this.#logs.update(this.#home, ({ home, state, now }) => {
      if (requestId !== undefined && !findRequest(state, requestId)) {
        return whyGone(state);
      }
      if (state.marker) return state.marker.kind;
      const transfer = state.transfer ??= receiving.openTransfer(
        this.#caller,
        packet,
        id,
        now,
      );
      const expected = transfer.count ?? Infinity;
      if ((count ?? expected) !== expected) return "countConflict";
      if (index >= expected) return "badIndex";
      if (!isReceiving(transfer)) return "whole";
      const held = totalsOf(transfer.pages);
      // A transfer without packets ends with its last intake, so the log must know of each.
      if (held.count === 0) receiving.noteArrival(transfer, this.#arrival);
      touchIfDue(transfer, now);
      this.#folder = folderOf(home, transfer);
      this.#requestId = transfer.requestId;
      this.#planRefresh(transfer, held.bytes);
      return "admitted";
    });
  }

  async reserve(bytes: number): Promise<"reserved" | SplitRefusal> {
    const reserved = this.#reserved += bytes;
    if (reserved <= this.#room && Date.now() < this.#refreshAt) {
      return "reserved";
    }
    return await this.#logs.update(this.#home, async (draft) => {
      const transfer = this.#transferIn(draft);
      if (!transfer) return "unknownRequest";
      receiving.noteArrival(transfer, this.#arrival);
      const table = tableOf(this.#logs.bodies, this.#home, transfer);
      const size = await receiving.sizeWith(transfer, table);
      if (size > this.#caller.limits.maxRequestBytes) {
        if (isReceiving(transfer)) end(draft.state, draft.now);
        return "maxRequestBytes";
      }
      if (isReceiving(transfer)) transfer.activeAt = draft.now;
      const earlierBytes = lengthOf(await table.get(this.#index));
      this.#planRefresh(transfer, size - Math.max(reserved, earlierBytes));
      return "reserved";
    });
  }

  spill(chunk: Uint8Array): Promise<void> {
    this.#writer.push(chunk);
    return this.#writer.flush();
  }

  async commit(body: Uint8Array, tag?: string): Promise<SplitCommitment> {
    this.#writer.push(body);
    await this.#writer.end();
    const packet = { ...this.#packet, tag };
    this.#mayBeNamed = true;
    const { outcome, unneeded } = await this.#logs.update(
      this.#home,
      (draft) => this.#addPacket(draft, packet),
    );
    if (unneeded) await tidyPacket(this.#logs.bodies, this.#folder, unneeded);
    return outcome;
  }

  /** A seal is an intake without a body, so that `abandon` can undo it too. */
  async seal(
    request: { requestId: number; count: number },
  ): Promise<SplitCommitment> {
    this.#home = await this.#logs.homeOf(this.#caller, request.requestId);
    return await this.#logs.update(
      this.#home,
      (draft) => receiving.seal(this.#logs, draft, this.#name, request),
    );
  }

  async abandon(): Promise<void> {
    const { bodies } = this.#logs;
    await this.#writer.settle();
    const hasEnded = await this.#logs.update(
      this.#home,
      ({ home, state, now }) => {
        const { transfer } = state;
        // The step that started this run has failed, so no handler was called.
        if (transfer?.run?.intake === this.#name) delete transfer.run;
        if (!transfer || folderOf(home, transfer) !== this.#folder) return true;
        receiving.forgetArrival(transfer, this.#name);
        const held = totalsOf(transfer.pages).count + transfer.arrivals.length;
        if (isReceiving(transfer) && held === 0) end(state, now);
        return !state.transfer;
      },
    );
    if (!this.#folder) return;
    if (hasEnded) await tidyFolder(bodies, this.#folder);
    else if (!this.#mayBeNamed) {
      await tidyPacket(bodies, this.#folder, this.#packet);
    }
  }

  get #arrival(): Arrival {
    return [this.#name, this.#index, this.#reserved];
  }

  get #packet(): StoredPacket {
    return { group: this.#group, places: this.#writer.objects };
  }

  async #addPacket(
    draft: Draft,
    packet: StoredPacket,
  ): Promise<{ outcome: SplitCommitment; unneeded?: StoredPacket }> {
    const transfer = this.#transferIn(draft);
    if (transfer) receiving.forgetArrival(transfer, this.#name);
    if (!transfer || !isReceiving(transfer)) {
      const outcome = transfer?.isKeyed ? "whole" : "unknownRequest";
      return { outcome, unneeded: packet };
    }
    const table = tableOf(this.#logs.bodies, this.#home, transfer);
    const earlier = await table.set(this.#index, packet);
    // A write that seemed to fail may have arrived late, and named this very copy.
    const unneeded = earlier?.group === packet.group ? undefined : earlier;
    const { count, bytes } = totalsOf(transfer.pages);
    // Other instances may have added packets since this one last asked.
    if (bytes > this.#caller.limits.maxRequestBytes) {
      end(draft.state, draft.now);
      return { outcome: "maxRequestBytes", unneeded: packet };
    }
    transfer.activeAt = draft.now;
    const outcome = count === transfer.count
      ? receiving.startRun(this.#logs, draft, this.#name)
      : transfer.requestId;
    return { outcome, unneeded };
  }

  /** Gives the intake's transfer, unless that has ended or been taken over. */
  #transferIn({ home, state: { transfer } }: Draft): Transfer | undefined {
    const isSame = transfer?.requestId === this.#requestId &&
      folderOf(home, transfer) === this.#folder;
    return isSame ? transfer : undefined;
  }

  #planRefresh({ idleMs }: Transfer, otherBytes: number): void {
    this.#room = this.#caller.limits.maxRequestBytes - otherBytes;
    this.#refreshAt = Date.now() + Math.min(this.#logs.refreshMs, idleMs / 4);
  }
}
