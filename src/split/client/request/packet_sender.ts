// Keeps several packets of a request under way, and reports their progress.
import { SplitError } from "../../../engine/error.ts";
import { PACKET_COST, TRANSFER_COST } from "../../../stores/conventions.ts";
import type { Envelope } from "../../wire/envelope.ts";
import type { PacketCall } from "../../wire/query.ts";
import { type Body, lengthOf, type Payload } from "../body/body.ts";
import { PacketRetrier } from "./packet_retrier.ts";
import type { SplitProgress } from "../options.ts";
import type { PacketSize } from "./packet_size.ts";
import type { Session } from "../call/session.ts";
import { Concurrency } from "../call/concurrency.ts";

const REQUEST_LIMITS = [
  "maxRequestBytes",
  "maxPackets",
  "maxOwnerBytes",
  "maxStoredBytes",
] as const;

/** Sends the packets of one session. A packet that fails closes the session. */
export class PacketSender {
  readonly session: Session;
  readonly retrier: PacketRetrier;
  readonly body: Body;
  readonly packetSize: PacketSize;
  /** Gives the totals for `onProgress`. Set it before the first packet is sent. */
  totals!: () => Pick<SplitProgress, "totalBytes" | "totalPackets">;
  #concurrency: Concurrency;
  #pending = new Set<Promise<unknown>>();
  #hasGrown = false;
  #bytes = 0;
  #packets = 0;

  constructor(session: Session, body: Body, packetSize: PacketSize) {
    this.session = session;
    this.retrier = new PacketRetrier(session);
    this.packetSize = packetSize;
    this.body = body;
    this.#concurrency = new Concurrency(session.settings.concurrency);
  }

  /** Sends a packet, and gives its reply. One that `isGrown` gets a single try. */
  async send(
    { offset, ...call }: PacketCall,
    payload: Payload,
    isGrown = false,
  ): Promise<Envelope> {
    const { packetSize, retrier } = this;
    const [length, startedAt] = [lengthOf(payload), performance.now()];
    this.#hasGrown ||= isGrown;
    const mayBeCapped = (): boolean =>
      length > packetSize.provenBytes && packetSize.mayShrink(length) &&
      this.body.canRewind();
    // The handler sees the URL of a first packet, unless the count is open.
    const mayTell = call.requestId !== undefined || call.count === Infinity;
    const offers = mayTell ? this.session.announced.offers : undefined;
    const reply = await retrier.deliver(
      {
        ...call,
        ...offers?.offset && { offset },
        ...offers?.size && { size: length },
      },
      payload,
      isGrown,
      mayBeCapped,
    );
    const ms = performance.now() - startedAt;
    packetSize.note(length, ms);
    // The concurrency learns only from full packets of the first size, and only while it
    // is what limits the calls. Grown packets fill the link without more calls.
    if (
      length * 2 > packetSize.bytes && !isGrown &&
      !(this.#hasGrown && packetSize.mayGrow) &&
      this.#concurrency.calls <= this.session.maxCalls
    ) this.#concurrency.note(packetSize.bytes, ms);
    this.reportPacket(length);
    return reply;
  }

  /** Counts a packet as under way until it is `sent`. */
  track(sent: Promise<unknown>): void {
    sent.then(
      () => this.#pending.delete(sent),
      (error) => this.session.close(error),
    );
    this.#pending.add(sent);
  }

  /** Takes progress back to where the request is cut anew. */
  rewindProgress(bytes: number, packets: number): void {
    [this.#bytes, this.#packets] = [bytes, packets];
  }

  /** Reports a packet as done. */
  reportPacket(bytes: number): void {
    const done = { bytes: this.#bytes += bytes, packets: ++this.#packets };
    const { onProgress } = this.session.settings;
    onProgress?.({ phase: "upload", ...done, ...this.totals() });
  }

  /** Waits until another packet may start, with fewer than `most` under way. */
  async awaitRoom(most = Infinity): Promise<void> {
    while (
      this.#pending.size >=
        Math.min(this.#concurrency.calls, this.session.maxCalls, most)
    ) {
      await Promise.race(this.#pending);
    }
  }

  /** Waits until all packets under way have arrived. */
  async drain(): Promise<void> {
    await Promise.all(this.#pending);
  }

  /** Throws at once if the request is over a limit that the server has announced. */
  checkLimits(bytes: number, count: number): void {
    const stored = bytes + TRANSFER_COST + count * PACKET_COST;
    const needs = {
      maxRequestBytes: bytes,
      maxPackets: count,
      maxOwnerBytes: stored,
      maxStoredBytes: stored,
    };
    for (const name of REQUEST_LIMITS) {
      const limit = this.session.announced.limits?.[name] ?? Infinity;
      if (needs[name] <= limit) continue;
      throw new SplitError(
        `A request of ${bytes} bytes in ${count} packets is over the server's ` +
          `limit: ${name} is ${limit}`,
        { status: 413 },
      );
    }
  }
}
