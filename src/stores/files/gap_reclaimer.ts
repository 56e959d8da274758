// Moves packets, so that a request gets back the room of its replaced bytes.
import { ignore } from "../../internal/errors.ts";
import type { Transfer } from "../rules/transfer.ts";
import type { BodyContext, BodyFile } from "./body_file.ts";
import type { FileSpan } from "./disk.ts";
import type { Plan, Relocation } from "./gaps.ts";
import { PacketDraft } from "./packet_draft.ts";
import { isIntact, readPacket } from "./packet_file.ts";

/** A call waits for each round, so a round ends once it has moved this much. */
const ROUND_BYTES = 64 * 2 ** 20;

/** Frees gaps in the body files of one store, in rounds. */
export class GapReclaimer {
  #context: BodyContext;
  #rounds = new WeakMap<Transfer, Promise<boolean>>();

  constructor(context: BodyContext) {
    this.#context = context;
  }

  /**
   * Makes a round by the first of the plans that moves a packet, or joins the
   * round under way. It says whether any has moved, and never rejects.
   */
  reclaim(
    transfer: Transfer<FileSpan>,
    body: BodyFile,
    plans: Plan[],
  ): Promise<boolean> {
    const round = this.#rounds.get(transfer) ?? this.#context.folder
      .closeAfter(this.#makeRound(transfer, body, plans))
      .finally(() => this.#rounds.delete(transfer));
    this.#rounds.set(transfer, round);
    return round;
  }

  /** Settles once no round holds a place in the transfer's body file. */
  async rest(transfer: Transfer): Promise<void> {
    await this.#rounds.get(transfer);
  }

  async #makeRound(
    transfer: Transfer<FileSpan>,
    body: BodyFile,
    plans: Plan[],
  ): Promise<boolean> {
    let moved = 0;
    for (const plan of plans) {
      for (const relocation of plan(transfer, body)) {
        if (!await this.#relocate(transfer, body, relocation)) break;
        if ((moved += relocation.span.length) >= ROUND_BYTES) break;
      }
      // What has been freed may be enough, and the next plan costs more.
      if (moved > 0) return true;
    }
    return false;
  }

  /** Stores a packet anew, as a repeat would, so that a kill loses nothing. */
  async #relocate(
    transfer: Transfer<FileSpan>,
    body: BodyFile,
    { index, span, start }: Relocation,
  ): Promise<boolean> {
    const { folder, registry } = this.#context;
    const isCurrent = (): boolean =>
      !folder.isClosed && transfer.state === "receiving" &&
      transfer.packets.get(index)?.bytes === span;
    if (!isCurrent()) return false;
    const { tag } = transfer.packets.get(index)!;
    const paths = folder.packetPaths(transfer, index);
    const intake = {
      name: crypto.randomUUID(),
      transfer,
      requestId: transfer.requestId,
      index,
      bytes: 0,
      requestLength: 0,
    };
    const draft = new PacketDraft(intake, folder, body, start);
    let isKept = false;
    try {
      for await (const chunk of readPacket(paths, span)) {
        if (!isCurrent()) return false;
        await draft.write(chunk);
      }
      if (!isCurrent()) return false;
      const bytes = await draft.finish(new Uint8Array(), tag);
      // A copy that did not get its place would free nothing.
      if (!isCurrent() || (start !== undefined && !bytes.extent)) return false;
      folder.savePacket(intake);
      registry.putPacket(transfer, index, { bytes, tag });
      return isKept = true;
    } catch {
      // A damaged packet would stop every round, and it counts as missing.
      const isWhole = await isIntact(paths, span).catch(ignore);
      if (isWhole === false && isCurrent()) {
        registry.dropPackets(transfer, (at) => at === index);
      }
      return false;
    } finally {
      draft.close(isKept);
    }
  }
}
