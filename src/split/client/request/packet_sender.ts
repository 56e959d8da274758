// Keeps several packets of a request under way, and reports on them.
import { SplitError } from "../../../engine/error.ts";
import type { Envelope } from "../../wire/envelope.ts";
import type { PacketCall } from "../../wire/query.ts";
import { type Body, lengthOf, type Payload } from "../body/body.ts";
import { Courier } from "./packet_retrier.ts";
import type { Settings, SplitProgress } from "../options.ts";
import type { PacketSize } from "./packet_size.ts";
import type { Session } from "../call/session.ts";
import { Window } from "../call/concurrency.ts";

/** The packets of one session. One that fails closes it. */
export class Pipeline {
  readonly session: Session;
  readonly courier: Courier;
  readonly packetSize: PacketSize;
  /** The totals that progress is reported with. */
  totals: () => Pick<SplitProgress, "totalBytes" | "totalPackets"> = () => ({
    totalBytes: undefined,
    totalPackets: 0,
  });
  #onProgress: Settings["onProgress"];
  #body: Body;
  #window: Window;
  #pending = new Set<Promise<unknown>>();
  #hasGrown = false;
  #bytes = 0;
  #packets = 0;

  /** Makes one for the packets of `body`. */
  constructor(
    session: Session,
    body: Body,
    packetSize: PacketSize,
    settings: Settings,
  ) {
    this.session = session;
    this.courier = new Courier(session, settings);
    this.packetSize = packetSize;
    this.#body = body;
    this.#onProgress = settings.onProgress;
    this.#window = new Window(settings.concurrency);
  }

  /** Sends a packet, and gives its reply. One that `isGrown` gets a single try. */
  async send(
    call: PacketCall,
    payload: Payload,
    isGrown = false,
  ): Promise<Envelope> {
    const { packetSize, courier } = this;
    const [length, startedAt] = [lengthOf(payload), performance.now()];
    this.#hasGrown ||= isGrown;
    const mayBeCapped = (): boolean =>
      length > packetSize.provenBytes && packetSize.mayShrink(length) &&
      this.#body.canRewind();
    const reply = await courier.deliver(call, payload, {
      isGrown,
      mayBeCapped,
    });
    const ms = performance.now() - startedAt;
    packetSize.note(length, ms);
    // A short packet says little about the link, and so does a window that is not
    // used. Grown packets fill the link with no more calls.
    if (
      length * 2 > packetSize.bytes && !isGrown &&
      !(this.#hasGrown && packetSize.mayGrow) &&
      this.#window.size <= this.session.maxCalls
    ) this.#window.note(packetSize.bytes, ms);
    if (reply.status === "success" && !courier.mayBeWhole) {
      throw new SplitError("The server answered before the request was whole");
    }
    this.count(length);
    return reply;
  }

  /** Counts a packet as under way until it is `sent`. */
  start(sent: Promise<unknown>): void {
    sent.then(
      () => this.#pending.delete(sent),
      (error) => this.session.close(error),
    );
    this.#pending.add(sent);
  }

  /** Takes progress back to where the request is cut anew. */
  countFrom(bytes: number, packets: number): void {
    [this.#bytes, this.#packets] = [bytes, packets];
  }

  /** Reports a packet as done. */
  count(bytes: number): void {
    const done = { bytes: this.#bytes += bytes, packets: ++this.#packets };
    this.#onProgress?.({ phase: "upload", ...done, ...this.totals() });
  }

  /** Waits until another packet may start, with fewer than `most` under way. */
  async room(most = Infinity): Promise<void> {
    while (
      this.#pending.size >=
        Math.min(most, this.#window.size, this.session.maxCalls)
    ) {
      await Promise.race(this.#pending);
    }
  }

  /** Waits until all have arrived. */
  async drain(): Promise<void> {
    await Promise.all(this.#pending);
  }

  /** Fails at once where the server would refuse only after all that it allows. */
  checkLimits(bytes: number, count: number): void {
    const amounts = {
      maxRequestBytes: bytes,
      maxPackets: count,
      maxOwnerBytes: bytes,
      maxStoredBytes: bytes,
    };
    for (const [name, amount] of Object.entries(amounts)) {
      const limit = this.session.announced.limits
        ?.[name as keyof typeof amounts];
      if (amount <= (limit ?? Infinity)) continue;
      throw new SplitError(
        `A request of ${bytes} bytes in ${count} packets is over the server's ` +
          `limit: ${name} is ${limit}`,
        { status: 413 },
      );
    }
  }
}
