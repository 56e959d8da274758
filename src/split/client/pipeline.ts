// Keeps several packets of a request under way, and reports on them.
import { SplitError } from "../error.ts";
import type { Envelope } from "../wire/envelope.ts";
import type { PacketCall } from "../wire/query.ts";
import { lengthOf, type Payload } from "./body.ts";
import { Courier } from "./courier.ts";
import type { Settings, SplitProgress } from "./options.ts";
import type { Session } from "./session.ts";
import { Window } from "./window.ts";

const FIRST_PACKET_SIZE = 1_000_000;
const LEAST_PACKET_SIZE = 16_000;

/** The size of packets: given, or found by a proxy's refusals. */
export class PacketSize {
  bytes: number;
  #isGiven: boolean;

  constructor(given: number | undefined) {
    this.bytes = given ?? FIRST_PACKET_SIZE;
    this.#isGiven = given !== undefined;
  }

  /** Halves it after a proxy's 413 to a packet of `refused` bytes, if it may. */
  shrink(refused: number): boolean {
    if (this.#isGiven || refused <= LEAST_PACKET_SIZE) return false;
    this.bytes = Math.max(Math.ceil(refused / 2), LEAST_PACKET_SIZE);
    return true;
  }
}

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
  #window: Window;
  #pending = new Set<Promise<unknown>>();
  #bytes = 0;
  #packets = 0;

  constructor(session: Session, packetSize: PacketSize, settings: Settings) {
    this.session = session;
    this.courier = new Courier(session, settings);
    this.packetSize = packetSize;
    this.#onProgress = settings.onProgress;
    this.#window = new Window(settings.concurrency);
  }

  /** Sends a packet, and gives its reply. */
  async send(call: PacketCall, payload: Payload): Promise<Envelope> {
    const startedAt = performance.now();
    const reply = await this.courier.deliver(call, payload);
    // A short packet says little about the link, and so does a window that is not used.
    if (
      lengthOf(payload) * 2 > this.packetSize.bytes &&
      this.#window.size <= this.session.maxCalls
    ) {
      this.#window.note(this.packetSize.bytes, performance.now() - startedAt);
    }
    if (reply.status === "success" && !this.courier.mayBeWhole) {
      throw new SplitError("The server answered before the request was whole");
    }
    this.count(lengthOf(payload));
    return reply;
  }

  /** Starts to send a packet. */
  start(call: PacketCall, payload: Payload): void {
    const sent = this.send(call, payload);
    sent.then(
      () => this.#pending.delete(sent),
      (error) => this.session.close(error),
    );
    this.#pending.add(sent);
  }

  /** Reports a packet as done. */
  count(bytes: number): void {
    const done = { bytes: this.#bytes += bytes, packets: ++this.#packets };
    this.#onProgress?.({ phase: "upload", ...done, ...this.totals() });
  }

  /** Waits until another packet may start. */
  async room(): Promise<void> {
    while (
      this.#pending.size >= Math.min(this.#window.size, this.session.maxCalls)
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
