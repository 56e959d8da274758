// Sends a request whose count stays open until its end, so that its packets may differ in
// size. A seal, which is a call without a body, states the count once all have arrived.
import { abortable } from "../../../internal/time.ts";
import type { Envelope } from "../../wire/envelope.ts";
import { UNKNOWN_REQUEST } from "../../../engine/refusals.ts";
import type { PacketCall } from "../../wire/query.ts";
import { EMPTY, lengthOf, type Payload } from "../body/body.ts";
import { BROWSER_CONNECTIONS } from "../browser.ts";
import { matchesStored, type StoredPackets } from "./stored_packets.ts";
import { CallFailure } from "../call/failure.ts";
import { GROWN_BYTES } from "./packet_size.ts";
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

/** The body starts here, after the empty packet that opens the transfer. */
const FIRST_INDEX = 1;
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
  #requestId: number;
  #stored: StoredPackets | undefined;
  #next: PacketPlace = { index: FIRST_INDEX, offset: 0 };
  /**
   * The first grown packet. It takes the last free connection, and no other packet
   * grows until it has arrived.
   */
  #firstGrown: { index: number; settled: Promise<void> } | undefined;
  /** The earliest grown packet that has failed. */
  #failedAt: PacketPlace | undefined;
  /** Whether a proxy may yet deliver a failed packet, which only a new id shuts out. */
  #needsNewId = false;
  #started = 0;
  /** Below this index, the server may hold a longer packet that is yet to be replaced. */
  #staleEnd = 0;

  constructor(
    sender: PacketSender,
    requestId: number,
    stored?: StoredPackets,
  ) {
    this.#sender = sender;
    this.#requestId = requestId;
    this.#stored = stored;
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
      await this.#sender.drain();
      if (!this.#failedAt) break;
      if (!await this.#goBack(this.#failedAt)) return "again";
    }
    const [requestId, count] = [this.#requestId, this.#next.index];
    await retrier.deliver({ kind: "seal", requestId, count }, EMPTY);
    return retrier.answer;
  }

  /** The packets so far, and those that the rest needs if none grows. */
  #count(): number {
    const { index, offset } = this.#next;
    const { body, packetSize } = this.#sender;
    const rest = (body.size ?? offset) - offset;
    return index - FIRST_INDEX +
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
      body.payload(offset, offset + size, fillMs),
      session.signal,
    );
    if (offset === body.size) return;
    const length = lengthOf(payload);
    this.#next = { index: index + 1, offset: offset + length };
    if (stored && stored.length > length) this.#staleEnd = index + 1;
    sender.checkLimits(body.size ?? offset + length, this.#count());
    if (length > packetSize.bytes) this.#startGrown(place, payload);
    else if (length <= packetSize.provenBytes || packetSize.mayGrow) {
      sender.track(this.#deliver(place, payload));
    } else await this.#sendAlone(place, payload);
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
    await this.#sender.awaitRoom();
  }

  async #sizeFor(storedLength: number | undefined): Promise<number> {
    const { session, body, packetSize } = this.#sender;
    const { bytes, provenBytes, isDefault, mayGrow } = packetSize;
    const mayRefill = isDefault && body.canSeek;
    // A packet that replaces one of its own length leaves the later ones in their places.
    if (storedLength) {
      const isGrown = mayRefill && storedLength === GROWN_BYTES;
      return isGrown ? storedLength : Math.min(storedLength, bytes);
    }
    const gapSize = mayRefill && this.#stored &&
      await abortable(
        this.#stored.sizeInGap(body, this.#next, [bytes, GROWN_BYTES]),
        session.signal,
      );
    if (gapSize) return gapSize;
    const isAllowed = provenBytes >= GROWN_BYTES ||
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
    await this.#sender.send(call, payload, isGrown);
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
    const settled = this.#deliver(place, payload, true).catch((error) => {
      if (!(error instanceof CallFailure) || endsTransfer(error)) throw error;
      this.#sender.packetSize.refuseGrowth();
      this.#needsNewId ||= !error.isCap;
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
    if (this.#needsNewId || this.#next.index > place.index + 1) {
      // Another call may have used a `resumeKey` meanwhile, so all is compared again.
      if (session.isResumable) return false;
      const reply = await session.ask({ kind: "resume" });
      if (
        reply instanceof CallFailure || reply.status !== "receiving" ||
        reply.id === undefined
      ) return false;
      this.#requestId = reply.id;
    }
    this.#staleEnd = this.#next.index;
    this.#next = place;
    this.#failedAt = undefined;
    this.#needsNewId = false;
    this.#sender.rewindProgress(place.offset, place.index - FIRST_INDEX);
    return true;
  }
}

/** Whether the server itself has refused in a way that no smaller packet would mend. */
function endsTransfer({ refusal, error }: CallFailure): boolean {
  return refusal !== undefined &&
    (error.status === 413 || refusal.message === UNKNOWN_REQUEST);
}
