// Asks for an answer's packets ahead of their reader, in batches where it can.
import { SplitError } from "../../../engine/error.ts";
import type { Envelope } from "../../wire/envelope.ts";
import { type BatchPlace, BatchReader } from "../../wire/batch.ts";
import { CallFailure } from "../call/failure.ts";
import type { Session } from "../call/session.ts";
import { Concurrency } from "../call/concurrency.ts";

/** Bytes in chunks, or text that may hold half a surrogate pair. */
type AnswerPacket = Uint8Array[] | string;

/** This many extra batches may wait for the reader, so that one slow call stops no other. */
const SPARE_BATCHES = 4;
/** An answer of more packets, about 200 MB, gives up some speed to save memory. */
const MANY_PACKETS = 3000;
/**
 * Such an answer comes in batches of about 1 MB. Larger buffers would outlive two
 * garbage collections, and then stay much longer, on both sides.
 */
const SHORT_BATCH = 16;

/** Fetches the packets of one answer. A failure closes the session. */
export class AnswerFetcher {
  /** How many packets the answer has. */
  readonly count: number;
  #session: Session;
  #first: Envelope;
  #concurrency: Concurrency;
  #batch: BatchLength;
  #waiting = new Map<number, AnswerPacket>();
  #asked = 1;
  #arrived = 0;
  #passed = 0;
  #calls = 0;
  #wake: (() => void) | undefined;

  /** `first` is packet 0. */
  constructor(session: Session, first: Envelope) {
    this.count = Math.max(first.maxPackets!, 1);
    this.#session = session;
    const { concurrency } = session.settings;
    this.#first = first;
    this.#concurrency = new Concurrency(concurrency);
    // Where the link needs it, more calls make up for short batches, unless their number
    // is fixed.
    const isShort = this.count > MANY_PACKETS && concurrency === undefined;
    this.#batch = new BatchLength(
      Math.min(first.offers?.run ?? 0, isShort ? SHORT_BATCH : Infinity),
    );
    this.#keep(0, packetOf(first));
    session.signal.addEventListener("abort", () => this.#wake?.());
  }

  /** Gives the next packet. Await each before asking for another. */
  async next(): Promise<AnswerPacket> {
    while (!this.#waiting.has(this.#passed)) {
      this.#session.signal.throwIfAborted();
      await new Promise<void>((resolve) => this.#wake = resolve);
    }
    const packet = this.#waiting.get(this.#passed)!;
    this.#waiting.delete(this.#passed++);
    this.#askAhead();
    return packet;
  }

  #keep(index: number, packet: AnswerPacket): void {
    this.#waiting.set(index, packet);
    // The server's room is not held for a reader that may never come.
    if (++this.#arrived === this.count) this.#session.releaseIfHeld();
    if (index === this.#passed) this.#wake?.();
    else this.#askAhead();
  }

  /**
   * Starts calls while there is room. Room is counted in packets, because calls
   * that share a link all end together, and the link would idle if each waited for
   * another to end.
   */
  #askAhead(): void {
    const { concurrency } = this.#session.settings;
    while (this.#asked < this.count && !this.#session.signal.aborted) {
      const batch = Math.max(this.#batch.length, 1);
      const size = this.#concurrency.calls;
      const start = this.#asked;
      // If the reader is the bottleneck, more batches would only fill memory.
      const spare = this.count > MANY_PACKETS && this.#waiting.has(this.#passed)
        ? 0
        : SPARE_BATCHES;
      if (
        start + batch - this.#arrived > size * batch ||
        start + batch - this.#passed > (concurrency ?? size + spare) * batch ||
        this.#calls >=
          Math.min(concurrency ?? Infinity, this.#session.maxCalls) ||
        // A plain server forgets the answer once each packet was asked for, so
        // the last one waits until no other can need a repeat.
        (start === this.count - 1 && !this.#session.keyed && this.#calls > 0)
      ) return;
      this.#asked = Math.min(start + batch, this.count);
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
      packet: AnswerPacket,
    ): void => {
      if (
        place.id !== this.#first.id || at !== index || at >= end ||
        place.maxPackets !== this.#first.maxPackets
      ) return void session.close(wrongPacket(index));
      session.patience.progressed();
      this.#keep(index++, packet);
    };
    while (index < end) {
      const [from, batch] = [index, Math.min(this.#batch.length, end - index)];
      const outcome = await session.call(
        { kind: "response", index, responseId: this.#first.id!, batch },
        {
          silenceMs: this.#session.settings.stallTimeoutMs,
          reader: new BatchReader(take),
        },
      );
      if (!(outcome instanceof CallFailure)) {
        // An older server behind the same address knows no batches.
        if (outcome !== "raw") {
          take(outcome, outcome.currentPacket!, packetOf(outcome));
        }
        this.#batch.succeeded();
        continue;
      }
      const mayBeSize = !outcome.refusal && outcome.retry !== "yes";
      if (index > from) attempts = session.patience.attempts();
      if (mayBeSize && batch > 0 && !attempts.isOverdue()) {
        this.#batch.failed(batch);
      } else if (
        outcome.retry === "no" ||
        !await session.backOff(attempts, outcome)
      ) throw outcome.error;
    }
    const readerKeepsUp = start - this.#passed <= end - start;
    if (end < this.count && (readerKeepsUp || this.count <= MANY_PACKETS)) {
      const bytes = (end - start) * Math.max(this.#first.packet!.length, 1);
      this.#concurrency.note(bytes, performance.now() - startedAt);
    }
  }
}

/** How many packets to ask for in one reply. Zero asks for an envelope. */
class BatchLength {
  length: number;
  #longest: number;
  #successes = 0;
  /** Successes before a longer batch is tried. Each failed try multiplies this, as a cap is likely. */
  #successesNeeded = 4;
  #isOnTrial = false;

  constructor(longest: number) {
    this.length = this.#longest = longest;
  }

  failed(batch: number): void {
    this.length = Math.min(this.length, Math.floor(batch / 2));
    this.#successes = 0;
    if (this.#isOnTrial) this.#successesNeeded *= 8;
    this.#isOnTrial = false;
  }

  succeeded(): void {
    if (
      this.length === this.#longest || ++this.#successes < this.#successesNeeded
    ) {
      return;
    }
    this.length = Math.min(this.length * 2 + 1, this.#longest);
    this.#successes = 0;
    this.#isOnTrial = true;
  }
}

function packetOf({ packet = "" }: Envelope): AnswerPacket {
  return typeof packet === "string" ? packet : [packet];
}

function wrongPacket(index: number): SplitError {
  return new SplitError(
    `The server sent another packet in place of packet ${index}: ` +
      "check that no cache ignores the query",
  );
}
