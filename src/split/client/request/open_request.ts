// Sends a request whose count stays open until its end, so that its packets may
// differ in size. A call without a body closes it, once all are known to be right.
import { abortable } from "../../../internal/time.ts";
import type { Envelope } from "../../wire/envelope.ts";
import { UNKNOWN_REQUEST } from "../../../engine/refusals.ts";
import type { PacketCall } from "../../wire/query.ts";
import { type Body, lengthOf, type Payload } from "../body/body.ts";
import { BROWSER_CONNECTIONS } from "../browser.ts";
import { type HeldPackets, isHeld } from "./stored_packets.ts";
import { Failure } from "../call/endpoint.ts";
import { GROWN_BYTES } from "./packet_size.ts";
import type { Pipeline } from "./packet_sender.ts";

/**
 * The first envelope of the answer, or nothing if the server still awaits
 * packets, or `"again"` if the request must be sent anew in a new session.
 */
export type Sent = Envelope | undefined | "again";

/** Where a packet belongs, in the transfer and in the body. */
interface Place {
  index: number;
  offset: number;
}

const EMPTY = new Uint8Array();
/** A source that pauses must not let its transfer expire, so what there is leaves after this. */
const LONGEST_FILL_MS = 30_000;
/** The packets that follow the first grown one are sent again if it fails, so they are few. */
const MOST_BEHIND_TRIAL = 12;

const packetCall = (index: number, requestId?: number): PacketCall => ({
  kind: "packet",
  index,
  requestId,
  count: Infinity,
});

/** Opens the transfer with an empty packet, unless the body is known to be too large. Gives its id. */
export async function openTransfer(
  pipeline: Pipeline,
  { size = 0 }: Body,
): Promise<number> {
  pipeline.checkLimits(size, Math.ceil(size / pipeline.packetSize.bytes));
  return (await pipeline.courier.deliver(packetCall(0), EMPTY)).id!;
}

/** The packets of one open transfer. */
export class OpenUpload {
  #pipeline: Pipeline;
  #body: Body;
  #requestId: number | undefined;
  #held: HeldPackets | undefined;
  /** The index of the packet with the body's first bytes. */
  #firstIndex: number;
  #next: Place;
  /** The first grown packet, which takes the last free connection. No other is sent until it has arrived. */
  #trial: { index: number; settled: Promise<void> } | undefined;
  /** The earliest grown packet that has failed. */
  #setback: Place | undefined;
  /** What must be renewed to shut out a failed packet that may yet come out of a proxy. */
  #stray: "id" | "key" | undefined;
  #started = 0;
  /** The server may hold a longer packet, yet to be replaced, below this index. */
  #staleEnd = 0;

  /** Without a `requestId`, the body's first packets open the transfer, which saves a round trip. */
  constructor(
    pipeline: Pipeline,
    body: Body,
    requestId?: number,
    held?: HeldPackets,
  ) {
    this.#pipeline = pipeline;
    this.#body = body;
    this.#requestId = requestId;
    this.#held = held;
    this.#firstIndex = requestId === undefined ? 0 : 1;
    this.#next = { index: this.#firstIndex, offset: 0 };
    pipeline.totals = () => ({
      totalBytes: body.size,
      totalPackets: this.#count(),
    });
  }

  /** Sends all that the server does not hold, and closes the request. */
  async send(): Promise<Sent> {
    const { courier } = this.#pipeline;
    if (this.#held && (await this.#held.get(0))?.length !== 0) {
      await courier.deliver(packetCall(0, this.#requestId), EMPTY);
    }
    while (true) {
      while (this.#next.offset !== this.#body.size && !this.#setback) {
        await this.#sendNext();
      }
      if (this.#stray !== "key") await this.#pipeline.drain();
      if (!this.#setback) break;
      if (!await this.#goBack(this.#setback)) return "again";
    }
    const [requestId, count] = [this.#requestId!, this.#next.index];
    await courier.deliver({ kind: "seal", requestId, count }, EMPTY);
    return courier.answer;
  }

  /** The packets so far, and those that the rest needs if none grows. */
  #count(): number {
    const { index, offset } = this.#next;
    const rest = (this.#body.size ?? offset) - offset;
    return index - this.#firstIndex +
      Math.ceil(rest / this.#pipeline.packetSize.bytes);
  }

  async #sendNext(): Promise<void> {
    const [pipeline, body, place] = [this.#pipeline, this.#body, this.#next];
    const { session, packetSize } = pipeline;
    const { index, offset } = place;
    const stored = await this.#held?.get(index);
    if (
      stored && await abortable(isHeld(body, offset, stored), session.signal)
    ) {
      this.#next = { index: index + 1, offset: offset + stored.length };
      return pipeline.count(stored.length);
    }
    await this.#awaitTurn(stored !== undefined);
    const size = await this.#sizeFor(stored?.length);
    if (this.#setback) return;
    const { idleTimeoutMs = Infinity } = session.announced.limits ?? {};
    const fillMs = Math.min(idleTimeoutMs / 3, LONGEST_FILL_MS);
    const payload = await abortable(
      body.part(offset, offset + size, fillMs),
      session.signal,
    );
    if (offset === body.size) return;
    const length = lengthOf(payload);
    this.#next = { index: index + 1, offset: offset + length };
    if (stored && stored.length > length) this.#staleEnd = index + 1;
    pipeline.checkLimits(body.size ?? offset + length, this.#count());
    if (length > packetSize.bytes) this.#startGrown(place, payload);
    else if (length <= packetSize.provenBytes || packetSize.mayGrow) {
      pipeline.start(this.#deliver(index, payload));
    } else await this.#sendAlone(place, payload);
  }

  async #awaitTurn(isReplacing: boolean): Promise<void> {
    const { index } = this.#next;
    // Until stale packets are replaced, new ones might take the request over its limit.
    if (this.#staleEnd > 0 && index >= this.#staleEnd && !isReplacing) {
      await this.#pipeline.drain();
      this.#staleEnd = 0;
    }
    if (this.#trial && index > this.#trial.index + MOST_BEHIND_TRIAL) {
      await this.#trial.settled;
    }
    // A new id cannot shut out a packet that has none, so none follows the trial.
    await this.#pipeline.room(
      this.#requestId === undefined ? BROWSER_CONNECTIONS : Infinity,
    );
  }

  async #sizeFor(storedLength: number | undefined): Promise<number> {
    const { session, packetSize } = this.#pipeline;
    const { bytes, provenBytes, isDefault, mayGrow } = packetSize;
    const mayRefill = isDefault && this.#body.canSeek;
    // A packet that replaces one of its own length leaves the later ones in their places.
    if (storedLength) {
      const isGrown = mayRefill && storedLength === GROWN_BYTES;
      return isGrown ? storedLength : Math.min(storedLength, bytes);
    }
    const gapSize = mayRefill && this.#held &&
      await abortable(
        this.#held.sizeInGap(this.#body, this.#next, [bytes, GROWN_BYTES]),
        session.signal,
      );
    if (gapSize) return gapSize;
    const isAllowed = provenBytes >= GROWN_BYTES ||
      (this.#started >= BROWSER_CONNECTIONS - 1 && !this.#trial);
    const isBusy = session.maxCalls < Infinity;
    return mayGrow && isAllowed && !isBusy ? GROWN_BYTES : bytes;
  }

  async #deliver(
    index: number,
    payload: Payload,
    isGrown?: boolean,
  ): Promise<void> {
    this.#started++;
    const call = packetCall(index, this.#requestId);
    const { id } = await this.#pipeline.send(call, payload, isGrown);
    this.#requestId ??= id;
  }

  /** A size that no proxy has let through yet may have to be cut anew. */
  async #sendAlone(place: Place, payload: Payload): Promise<void> {
    try {
      await this.#deliver(place.index, payload);
    } catch (error) {
      const isRefused = error instanceof Failure && error.isCap &&
        this.#pipeline.packetSize.shrink(lengthOf(payload));
      if (!isRefused) throw error;
      this.#next = place;
    }
  }

  /** A grown packet gets one try. However that fails, smaller ones take its place. */
  #startGrown(place: Place, payload: Payload): void {
    const hasId = this.#requestId !== undefined;
    const settled = this.#deliver(place.index, payload, true).catch((error) => {
      if (!(error instanceof Failure) || endsTransfer(error)) throw error;
      this.#pipeline.packetSize.refuseGrowth();
      if (!error.isCap) this.#stray = hasId ? this.#stray ?? "id" : "key";
      if (place.index < (this.#setback?.index ?? Infinity)) {
        this.#setback = place;
      }
    });
    this.#trial ??= { index: place.index, settled };
    this.#pipeline.start(settled);
  }

  /** Prepares to cut anew from `place`, or says that this session cannot. */
  async #goBack(place: Place): Promise<boolean> {
    const { session } = this.#pipeline;
    // A later packet that was repeated may have left a copy on its way, too.
    if (this.#stray || this.#next.index > place.index + 1) {
      // Another call may have used a `resumeKey` meanwhile, so all is compared again.
      if (this.#stray === "key" || session.isResumable) return false;
      const reply = await session.ask({ kind: "resume" });
      if (
        reply instanceof Failure || reply.status !== "receiving" ||
        reply.id === undefined
      ) return false;
      this.#requestId = reply.id;
    }
    this.#staleEnd = this.#next.index;
    this.#next = place;
    this.#setback = this.#stray = undefined;
    this.#pipeline.countFrom(place.offset, place.index - this.#firstIndex);
    return true;
  }
}

/** Whether the server itself has refused in a way that no smaller packet would mend. */
function endsTransfer({ refusal, error }: Failure): boolean {
  return refusal !== undefined &&
    (error.status === 413 || refusal.message === UNKNOWN_REQUEST);
}
