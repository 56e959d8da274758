// Asks for an answer's packets ahead of their reader, in runs where it can.
import { SplitError } from "../../../engine/error.ts";
import type { Envelope } from "../../wire/envelope.ts";
import { type BatchPlace, BatchReader } from "../../wire/batch.ts";
import { Failure } from "../call/endpoint.ts";
import type { Settings } from "../options.ts";
import type { Session } from "../call/session.ts";
import { Window } from "../call/concurrency.ts";

/** Bytes in chunks, or text that may hold half a surrogate pair. */
type Packet = Uint8Array[] | string;

/** Runs that may wait for the reader beyond the window, so that one slow call stops no other. */
const SPARE_RUNS = 4;
/** An answer of more packets, about 200 MB, gives up some speed to save memory. */
const MANY_PACKETS = 3000;
/** Its runs are about 1 MB. Buffers that outlive two collections stay much longer, on both sides. */
const SHORT_RUN = 16;

/** The packets of one answer. A failure closes the session. */
export class AnswerFetcher {
  /** How many there are. */
  readonly count: number;
  #session: Session;
  #settings: Settings;
  #first: Envelope;
  #window: Window;
  #run: RunLength;
  #waiting = new Map<number, Packet>();
  #asked = 1;
  #arrived = 0;
  #passed = 0;
  #calls = 0;
  #wake: (() => void) | undefined;

  /** `first` is packet 0. */
  constructor(session: Session, first: Envelope, settings: Settings) {
    this.count = Math.max(first.maxPackets!, 1);
    this.#session = session;
    this.#settings = settings;
    this.#first = first;
    this.#window = new Window(settings.concurrency);
    // A window that is free to grow makes up for short runs, where the link needs it.
    const isShort = this.count > MANY_PACKETS &&
      settings.concurrency === undefined;
    this.#run = new RunLength(
      Math.min(first.offers?.run ?? 0, isShort ? SHORT_RUN : Infinity),
    );
    this.#keep(0, packetOf(first));
    session.signal.addEventListener("abort", () => this.#wake?.());
  }

  /** Gives the next packet. Await each before asking for another. */
  async next(): Promise<Packet> {
    while (!this.#waiting.has(this.#passed)) {
      this.#session.signal.throwIfAborted();
      await new Promise<void>((resolve) => this.#wake = resolve);
    }
    const packet = this.#waiting.get(this.#passed)!;
    this.#waiting.delete(this.#passed++);
    this.#askAhead();
    return packet;
  }

  #keep(index: number, packet: Packet): void {
    this.#waiting.set(index, packet);
    this.#arrived++;
    if (index === this.#passed) this.#wake?.();
    else this.#askAhead();
  }

  /** Counts packets, not calls: calls that share a link all end together, and it would idle. */
  #askAhead(): void {
    const { concurrency } = this.#settings;
    while (this.#asked < this.count && !this.#session.signal.aborted) {
      const run = Math.max(this.#run.length, 1);
      const { size } = this.#window;
      const start = this.#asked;
      // Where the reader is what holds things up, more would only fill memory.
      const spare = this.count > MANY_PACKETS && this.#waiting.has(this.#passed)
        ? 0
        : SPARE_RUNS;
      if (
        start + run - this.#arrived > size * run ||
        start + run - this.#passed > (concurrency ?? size + spare) * run ||
        this.#calls >=
          Math.min(concurrency ?? Infinity, this.#session.maxCalls) ||
        // A plain server forgets the answer once each packet was asked for, so
        // the last one waits until no other can need a repeat.
        (start === this.count - 1 && !this.#session.keyed && this.#calls > 0)
      ) return;
      this.#asked = Math.min(start + run, this.count);
      this.#calls++;
      this.#fetchSpan(start, this.#asked).then(() => {
        this.#calls--;
        this.#askAhead();
      }, (error) => this.#session.close(error));
    }
  }

  async #fetchSpan(start: number, end: number): Promise<void> {
    const session = this.#session;
    const startedAt = performance.now();
    let attempts = session.patience.attempts();
    let index = start;
    const take = (
      place: Partial<BatchPlace>,
      at: number,
      packet: Packet,
    ): void => {
      if (
        place.id !== this.#first.id || at !== index || at >= end ||
        place.maxPackets !== this.#first.maxPackets
      ) return void session.close(wrongPacket(index));
      session.patience.progressed();
      this.#keep(index++, packet);
    };
    while (index < end) {
      const [from, run] = [index, Math.min(this.#run.length, end - index)];
      const outcome = await session.call(
        { kind: "response", index, responseId: this.#first.id!, batch: run },
        {
          silenceMs: this.#settings.stallTimeoutMs,
          reader: new BatchReader(take),
        },
      );
      if (!(outcome instanceof Failure)) {
        // A released server behind the same address knows no runs.
        if (outcome !== "raw") {
          take(outcome, outcome.currentPacket!, packetOf(outcome));
        }
        this.#run.succeeded();
        continue;
      }
      const mayBeSize = !outcome.refusal && outcome.retry !== "yes";
      if (index > from) attempts = session.patience.attempts();
      if (mayBeSize && run > 0 && !attempts.isOverdue()) this.#run.failed(run);
      else if (
        outcome.retry === "no" ||
        !await session.backOff(attempts, outcome)
      ) throw outcome.error;
    }
    const readerKeepsUp = start - this.#passed <= end - start;
    if (end < this.count && (readerKeepsUp || this.count <= MANY_PACKETS)) {
      const bytes = (end - start) * Math.max(this.#first.packet!.length, 1);
      this.#window.note(bytes, performance.now() - startedAt);
    }
  }
}

/** How many packets to ask for in one reply. Zero asks for an envelope. */
class RunLength {
  length: number;
  #longest: number;
  #successes = 0;
  /** Successes before longer runs are tried again. A real cap soon makes that rare. */
  #proof = 4;
  #isOnTrial = false;

  constructor(longest: number) {
    this.length = this.#longest = longest;
  }

  failed(run: number): void {
    this.length = Math.min(this.length, Math.floor(run / 2));
    this.#successes = 0;
    if (this.#isOnTrial) this.#proof *= 8;
    this.#isOnTrial = false;
  }

  succeeded(): void {
    if (this.length === this.#longest || ++this.#successes < this.#proof) {
      return;
    }
    this.length = Math.min(this.length * 2 + 1, this.#longest);
    this.#successes = 0;
    this.#isOnTrial = true;
  }
}

function packetOf({ packet = "" }: Envelope): Packet {
  return typeof packet === "string" ? packet : [packet];
}

function wrongPacket(index: number): SplitError {
  return new SplitError(
    `The server sent another packet in place of packet ${index}: ` +
      "check that no cache ignores the query",
  );
}
