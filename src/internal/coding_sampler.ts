// Judges the coding of a streamed body by its start, and checks that by its end.
import { GrowingBuffer } from "./growing_buffer.ts";
import { isPlain, judgeCoding, type Label } from "./judge_coding.ts";

const SHORT_SAMPLE = 65_536;
/** Any bytes can pass for one block of Brotli, which has 16 MiB at most. */
const LONG_SAMPLE = 17 * 2 ** 20;

/** Holds back the start of one body until it is judged. Calls must not overlap. */
export class CodingSampler {
  /** Whether the body still has its coding. This is set before any byte is given back. */
  isEncoded = false;
  #label: Label;
  #undecided: () => Error;
  #waitForRoom: (() => Promise<void>) | undefined;
  #sample: GrowingBuffer | undefined = new GrowingBuffer();
  #sampleSize = SHORT_SAMPLE;
  #received = 0;
  /** Whether Content-Length, which counts encoded bytes, must confirm the verdict. */
  #checksLength = false;

  /**
   * `undecided` makes the error for a body that cannot be judged. If `waitForRoom`
   * is given, a body that the short sample leaves in doubt gets a long one after it.
   */
  constructor(
    label: Label,
    undecided: () => Error,
    waitForRoom?: () => Promise<void>,
  ) {
    this.#label = label;
    this.#undecided = undecided;
    this.#waitForRoom = waitForRoom;
  }

  /** Takes the next chunk, and gives back the chunks that may now pass. */
  async push(chunk: Uint8Array): Promise<Uint8Array[]> {
    this.#received += chunk.length;
    if (!this.#sample) return [chunk];
    this.#sample.push(chunk);
    if (this.#received < this.#sampleSize) return [];
    const mayGrow = this.#waitForRoom && this.#received < LONG_SAMPLE;
    if (!mayGrow || await this.#isSettled()) return await this.#judge(false);
    this.#sampleSize = LONG_SAMPLE;
    await this.#waitForRoom!();
    return [];
  }

  /** Gives back what is still held of a body that has broken off. */
  async flush(): Promise<Uint8Array[]> {
    return this.#sample?.length ? await this.#judge(false) : [];
  }

  /** Gives back what is still held, or throws if the end refutes the verdict. */
  async end(): Promise<Uint8Array[]> {
    if (this.#sample) return await this.#judge(true);
    const hasEncodedLength = this.#received === this.#label.length;
    if (this.#checksLength && this.isEncoded !== hasEncodedLength) {
      throw this.#undecided();
    }
    return [];
  }

  async #isSettled(): Promise<boolean> {
    const { origin, length, type } = this.#label;
    if (origin === "made") return true;
    // The type is left out if there is a length, which may yet overrule it.
    const label = { ...this.#label, type: length === undefined ? type : "" };
    const sample = { bytes: this.#sample!.view(), whole: false };
    return await judgeCoding(label, sample) === "decoded";
  }

  async #judge(whole: boolean): Promise<Uint8Array[]> {
    const { coding, origin, length, byteStream } = this.#label;
    const bytes = this.#sample!.view();
    this.#sample = undefined;
    const verdict = await judgeCoding(this.#label, { bytes, whole });
    if (verdict === "either" && length === undefined) throw this.#undecided();
    this.isEncoded = verdict !== "decoded";
    // A handler that compresses what it fetched may have left the old length.
    // Without a long sample, as in the saver, only an encoded body is checked.
    this.#checksLength = origin !== "made" && length !== undefined &&
      (this.isEncoded
        ? origin === "fetched" || byteStream
        : !!this.#waitForRoom && !isPlain(coding, { bytes, whole }));
    // Small chunks keep a decoder from inflating the whole sample at once.
    return Array.from(
      { length: Math.ceil(bytes.length / SHORT_SAMPLE) || 1 },
      (_, n) => bytes.subarray(n * SHORT_SAMPLE, (n + 1) * SHORT_SAMPLE),
    );
  }
}
