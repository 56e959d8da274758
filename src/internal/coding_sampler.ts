// Judges the coding of a streamed body by its start, and checks that by its end.
import { ignore } from "./errors.ts";
import { GrowingBuffer } from "./growing_buffer.ts";
import {
  isPlain,
  isValidStream,
  judgeCoding,
  type Label,
  mimicsBrotli,
} from "./judge_coding.ts";

const SHORT_SAMPLE = 65_536;
/** With its default window, Brotli stores no more than this in one block. */
const LONG_SAMPLE = 1.25 * 2 ** 20;

/** Holds back the start of one body until it is judged. Calls must not overlap. */
export class CodingSampler {
  /** Whether the body still has its coding. This is set before any byte is given back. */
  isEncoded = false;
  /** Whether only the body's end can show that the bytes given back are sound. */
  isInDoubt = false;
  #label: Label;
  #undecided: () => Error;
  #sample: GrowingBuffer | undefined = new GrowingBuffer(LONG_SAMPLE);
  #received = 0;
  /** Whether Content-Length, which counts encoded bytes, must confirm the verdict. */
  #checksLength = false;
  /** A decoder that must fail, to prove that the body only mimics Brotli. */
  #trial: {
    input: WritableStreamDefaultWriter<Uint8Array>;
    isValid: Promise<boolean>;
  } | undefined;

  /** `undecided` makes the error for a body that cannot be judged. */
  constructor(label: Label, undecided: () => Error) {
    this.#label = label;
    this.#undecided = undecided;
  }

  /** Takes the next chunk, and gives back the chunks that may now pass. */
  async push(chunk: Uint8Array): Promise<Uint8Array[]> {
    const before = this.#received;
    this.#received += chunk.length;
    if (!this.#sample) return await this.#pass([chunk]);
    const room = LONG_SAMPLE - before;
    this.#sample.push(chunk.subarray(0, room));
    const isFull = chunk.length >= room;
    const isDue = before < SHORT_SAMPLE && this.#received >= SHORT_SAMPLE;
    if (!isFull && !(isDue && this.#needsNoMore())) return [];
    return await this.#pass([await this.#judge(false), chunk.subarray(room)]);
  }

  /** Gives back what is still held of a body that has broken off. */
  async flush(): Promise<Uint8Array[]> {
    return this.#sample?.length ? [await this.#judge(false)] : [];
  }

  /** Gives back what is still held, or throws if the end refutes the verdict. */
  async end(): Promise<Uint8Array[]> {
    if (this.#sample) return [await this.#judge(true)];
    this.#trial?.input.close().catch(ignore);
    const hasEncodedLength = this.#received === this.#label.length;
    if (
      (this.#checksLength && this.isEncoded !== hasEncodedLength) ||
      await this.#trial?.isValid
    ) {
      this.isInDoubt = true;
      throw this.#undecided();
    }
    return [];
  }

  #needsNoMore(): boolean {
    const { origin, coding } = this.#label;
    return origin === "made" ||
      isPlain(coding, { bytes: this.#sample!.view(), whole: false });
  }

  async #judge(whole: boolean): Promise<Uint8Array> {
    const label = this.#label;
    const { coding, origin, length, byteStream } = label;
    const sample = { bytes: this.#sample!.view(), whole };
    this.#sample = undefined;
    const verdict = await judgeCoding(label, sample);
    if (verdict !== "decoded" && mimicsBrotli(label, sample)) {
      const { readable, writable } = new TransformStream<Uint8Array>();
      const isValid = isValidStream(readable, "brotli", () => this.#received);
      this.#trial = { input: writable.getWriter(), isValid };
    } else if (verdict === "either" && length === undefined) {
      throw this.#undecided();
    }
    this.isInDoubt = verdict !== "decoded";
    this.isEncoded = this.isInDoubt && !this.#trial;
    // A handler that compresses what it fetched may have left the old length.
    this.#checksLength = origin !== "made" && length !== undefined &&
      (this.isEncoded
        ? origin === "fetched" || byteStream
        : !isPlain(coding, sample));
    return sample.bytes;
  }

  async #pass(chunks: Uint8Array[]): Promise<Uint8Array[]> {
    for (const chunk of chunks) {
      await this.#trial?.input.write(new Uint8Array(chunk)).catch(ignore);
    }
    return chunks.filter((chunk) => chunk.length > 0);
  }
}
