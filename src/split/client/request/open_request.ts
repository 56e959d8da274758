// Sends a request whose count stays open until its end, so that its packets may differ in
// size. A seal, which is a call without a body, states the count once all have arrived.
import { abortable } from "../../../internal/time.ts";
import type { Envelope } from "../../wire/envelope.ts";
import { UNKNOWN_REQUEST } from "../../../engine/refusals.ts";
import type { PacketCall } from "../../wire/query.ts";
import { EMPTY, lengthOf, type Payload } from "../body/body.ts";
import { OpenCutter } from "../body/cut_packets.ts";
import { BROWSER_CONNECTIONS } from "../browser.ts";
import { matchesStored, type StoredPackets } from "./stored_packets.ts";
import { CallFailure } from "../call/failure.ts";
import { GROWN_BYTES, isGrownLength } from "./packet_size.ts";
import type { PacketSender } from "./packet_sender.ts";

/**
 * The first envelope of the answer, or nothing if the server still awaits
 * packets, or `"again"` if the request must be sent anew in a new session.
 */
export type SendResult = Envelope | undefined | "again";

/** Where a packet belongs, in the transfer and in the body. */
interface PacketPlace {
  index: number;
  offset: number;
}

/**
 * A packet leaves after this long even if it is not full, lest a slow source let
 * the transfer expire.
 */
const LONGEST_FILL_MS = 30_000;
/** The most packets sent after the first grown one, since all are sent again if that one fails. */
const MOST_AFTER_FIRST_GROWN = 12;

const packetCall = (index: number, requestId?: number): PacketCall => ({
  kind: "packet",
  index,
  requestId,
  count: Infinity,
});

/** Opens the transfer with an empty packet, and gives its id. Throws if the body is too large. */
export async function openTransfer(sender: PacketSender): Promise<number> {
  const { size = 0 } = sender.body;
  sender.checkLimits(size, Math.ceil(size / sender.packetSize.bytes));
  const call = { ...packetCall(0), requestLength: sender.body.size };
  return (await sender.retrier.deliver(call, EMPTY)).id!;
}

/** Sends the packets of one request with an open count. */
export class OpenRequest {
  #sender: PacketSender;
  #cutter: OpenCutter;
  #requestId: number | undefined;
  #stored: StoredPackets | undefined;
  /** The index of the packet with the body's first bytes. */
  #firstIndex: number;
  #next: PacketPlace;
  /**
   * The first grown packet. It takes the last free connection, and no other packet
   * grows until it has arrived.
   */
  #firstGrown: { index: number; settled: Promise<void> } | undefined;
  /** The earliest grown packet that has failed. */
  #failedAt: PacketPlace | undefined;
  /** What must be renewed so that the server refuses a failed packet that a proxy delivers late. */
  #toRenew: "id" | "key" | undefined;
  #started = 0;
  /** Below this index, the server may hold a longer packet that is yet to be replaced. */
  #staleEnd = 0;

  /** Without a `requestId`, the body's first packets open the transfer, which saves a round trip. */
  constructor(
    sender: PacketSender,
    requestId?: number,
    stored?: StoredPackets,
  ) {
    this.#sender = sender;
    this.#cutter = new OpenCutter(sender.body);
    this.#requestId = requestId;
    this.#stored = stored;
    this.#firstIndex = requestId === undefined ? 0 : 1;
    this.#next = { index: this.#firstIndex, offset: 0 };
    sender.totals = () => ({
      totalBytes: sender.body.size,
      totalPackets: this.#count(),
    });
  }

  /** Sends all that the server does not hold, and closes the request. */
  async send(): Promise<SendResult> {
    const { retrier, body } = this.#sender;
    if (this.#stored && (await this.#stored.get(0))?.length !== 0) {
      await retrier.deliver(packetCall(0, this.#requestId), EMPTY);
    }
    while (true) {
      while (this.#next.offset !== body.size && !this.#failedAt) {
        await this.#sendNext();
      }
      if (this.#toRenew !== "key") await this.#sender.drain();
      if (!this.#failedAt) break;
      if (!await this.#goBack(this.#failedAt)) return "again";
    }
    const [requestId, count] = [this.#requestId!, this.#next.index];
    await retrier.deliver({ kind: "seal", requestId, count }, EMPTY);
    return retrier.answer;
  }

  /** The packets so far, and those that the rest needs if none grows. */
  #count(): number {
    const { index, offset } = this.#next;
    const { body, packetSize } = this.#sender;
    const rest = (body.size ?? offset) - offset;
    return index - this.#firstIndex +
      Math.ceil(rest / packetSize.bytes);
  }

  async #sendNext(): Promise<void> {
    const [sender, place] = [this.#sender, this.#next];
    const { session, body, packetSize } = sender;
    const { index, offset } = place;
    const stored = await this.#stored?.get(index);
    if (
      stored &&
      await abortable(matchesStored(body, offset, stored), session.signal)
    ) {
      this.#next = { index: index + 1, offset: offset + stored.length };
      return sender.reportPacket(stored.length);
    }
    await this.#awaitTurn(stored !== undefined);
    const size = await this.#sizeFor(stored?.length);
    if (this.#failedAt) return;
    const { idleTimeoutMs = Infinity } = session.announced.limits ?? {};
    const fillMs = Math.min(idleTimeoutMs / 3, LONGEST_FILL_MS);
    const payload = await abortable(
      this.#cutter.cut(offset, size, fillMs),
      session.signal,
    );
    if (offset === body.size) return;
    const length = lengthOf(payload);
    this.#next = { index: index + 1, offset: offset + length };
    if (stored && stored.length > length) this.#staleEnd = index + 1;
    await this.#checkLimits(body.size ?? offset + length);
    if (Math.min(size, length) > packetSize.bytes) {
      this.#startGrown(place, payload);
    } else if (length <= packetSize.provenBytes || packetSize.mayGrow) {
      sender.track(this.#deliver(place, payload));
    } else await this.#sendAlone(place, payload);
  }

  /** Throws if a body of `bytes` is over a limit. What it has stored is then of no use. */
  async #checkLimits(bytes: number): Promise<void> {
    const { session } = this.#sender;
    try {
      this.#sender.checkLimits(bytes, this.#count());
    } catch (error) {
      // Before this body has sent a packet, those that are stored are another's.
      if (session.isResumable && this.#started > 0) await session.release();
      throw error;
    }
  }

  async #awaitTurn(isReplacing: boolean): Promise<void> {
    const { index } = this.#next;
    // Until stale packets are replaced, new ones might take the request over its limit.
    if (this.#staleEnd > 0 && index >= this.#staleEnd && !isReplacing) {
      await this.#sender.drain();
      this.#staleEnd = 0;
    }
    if (
      this.#firstGrown &&
      index > this.#firstGrown.index + MOST_AFTER_FIRST_GROWN
    ) {
      await this.#firstGrown.settled;
    }
    // A new id cannot shut out a packet that was sent without one, so no such packet may
    // follow the first grown one.
    await this.#sender.awaitRoom(
      this.#requestId === undefined ? BROWSER_CONNECTIONS : Infinity,
    );
  }

  async #sizeFor(storedLength: number | undefined): Promise<number> {
    const { session, body, packetSize } = this.#sender;
    const { bytes, provenBytes, isDefault, mayGrow } = packetSize;
    const mayRefill = isDefault && body.canSeek;
    // A packet that replaces one of its own length leaves the later ones in their places.
    if (storedLength) {
      const isGrown = mayRefill && isGrownLength(storedLength);
      return isGrown ? storedLength : Math.min(storedLength, bytes);
    }
    const gapSize = mayRefill && this.#stored &&
      await abortable(
        this.#stored.sizeInGap(body, this.#cutter, this.#next, [
          bytes,
          GROWN_BYTES,
        ]),
        session.signal,
      );
    if (gapSize) return gapSize;
    const isAllowed = isGrownLength(provenBytes) ||
      (this.#started >= BROWSER_CONNECTIONS - 1 && !this.#firstGrown);
    return mayGrow && isAllowed && !session.isServerBusy ? GROWN_BYTES : bytes;
  }

  async #deliver(
    { index, offset }: PacketPlace,
    payload: Payload,
    isGrown?: boolean,
  ): Promise<void> {
    this.#started++;
    const call = { ...packetCall(index, this.#requestId), offset };
    const { id } = await this.#sender.send(call, payload, isGrown);
    this.#requestId ??= id;
  }

  /** Sends a packet of an unproven size with none after it, so that it can be cut anew if refused. */
  async #sendAlone(place: PacketPlace, payload: Payload): Promise<void> {
    try {
      await this.#deliver(place, payload);
    } catch (error) {
      const isRefused = error instanceof CallFailure && error.isCap &&
        this.#sender.packetSize.shrink(lengthOf(payload));
      if (!isRefused) throw error;
      this.#next = place;
    }
  }

  /** A grown packet gets one try. However that fails, smaller ones take its place. */
  #startGrown(place: PacketPlace, payload: Payload): void {
    const hasId = this.#requestId !== undefined;
    const settled = this.#deliver(place, payload, true).catch((error) => {
      if (!(error instanceof CallFailure) || endsTransfer(error)) throw error;
      this.#sender.packetSize.refuseGrowth();
      if (!error.isCap) this.#toRenew = hasId ? this.#toRenew ?? "id" : "key";
      if (place.index < (this.#failedAt?.index ?? Infinity)) {
        this.#failedAt = place;
      }
    });
    this.#firstGrown ??= { index: place.index, settled };
    this.#sender.track(settled);
  }

  /** Prepares to cut anew from `place`, or says that this session cannot. */
  async #goBack(place: PacketPlace): Promise<boolean> {
    const { session } = this.#sender;
    // A later packet that was repeated may also have a copy that arrives late.
    if (this.#toRenew || this.#next.index > place.index + 1) {
      // Another call may have used a `resumeKey` meanwhile, so all is compared again.
      if (this.#toRenew === "key" || session.isResumable) return false;
      const reply = await session.ask({ kind: "resume" });
      if (
        reply instanceof CallFailure || reply.status !== "receiving" ||
        reply.id === undefined
      ) return false;
      this.#requestId = reply.id;
    }
    this.#staleEnd = this.#next.index;
    this.#next = place;
    this.#failedAt = this.#toRenew = undefined;
    this.#sender.rewindProgress(place.offset, place.index - this.#firstIndex);
    return true;
  }
}

/** Whether the server itself has refused in a way that no smaller packet would mend. */
function endsTransfer({ refusal, error }: CallFailure): boolean {
  return refusal !== undefined &&
    (error.status === 413 || refusal.message === UNKNOWN_REQUEST);
}
