// A stream as a `Body`. It keeps the latest part, so that this can be cut anew.
import { ignore } from "../../../internal/errors.ts";
import { abortable } from "../../../internal/time.ts";
import type { Body } from "./body.ts";

/** A body that can only be read forward. */
export class StreamBody implements Body {
  readonly canSeek = false;
  size: number | undefined;
  #declared: number | undefined;
  #reader: ReadableStreamDefaultReader<Uint8Array>;
  #signal: AbortSignal;
  #kept: Uint8Array = new Uint8Array();
  #keptStart = 0;
  /** What the stream has given beyond the kept part. */
  #rest: Uint8Array = new Uint8Array();
  /** A read may outlast the call that began it. */
  #reading: Promise<boolean> | undefined;

  /** The stream must have the `declared` length, if there is one. */
  constructor(
    stream: ReadableStream<Uint8Array>,
    declared: number | undefined,
    signal: AbortSignal,
  ) {
    this.size = this.#declared = declared;
    this.#reader = stream.getReader();
    this.#signal = signal;
  }

  /** Whether it came without a length. */
  get isUnmeasured(): boolean {
    return this.#declared === undefined;
  }

  canRewind(): boolean {
    return this.#keptStart === 0;
  }

  read(start: number, end: number, waitMs?: number): Promise<Uint8Array> {
    let timer: ReturnType<typeof setTimeout> | undefined;
    const timeIsUp = waitMs === undefined
      ? undefined
      : new Promise<"late">((resolve) => {
        timer = setTimeout(resolve, waitMs, "late");
      });
    const part = this.#read(
      start,
      Math.min(end, this.size ?? Infinity),
      timeIsUp,
    );
    return abortable(part, this.#signal).finally(() => clearTimeout(timer));
  }

  part(start: number, end: number, waitMs?: number): Promise<Uint8Array> {
    return this.read(start, end, waitMs);
  }

  /** Reads all of it into memory. It must be able to rewind. */
  async toBlob(): Promise<Blob> {
    // A Blob copies each chunk at once, so the source may use its buffer again.
    const parts = [new Blob([this.#kept as BlobPart])];
    while (await abortable(this.#hasMore(), this.#signal)) {
      parts.push(new Blob([this.#rest as BlobPart]));
      this.#rest = new Uint8Array();
    }
    return new Blob(parts);
  }

  cancel(): void {
    this.#reader.cancel().catch(ignore);
  }

  async #read(
    start: number,
    end: number,
    timeIsUp?: Promise<"late">,
  ): Promise<Uint8Array> {
    const known = this.#kept.subarray(
      start - this.#keptStart,
      end - this.#keptStart,
    );
    if (known.length === end - start && end > 0) return known;
    const part = new Uint8Array(end - start);
    part.set(known);
    let filled = known.length;
    while (filled < part.length) {
      const hasMore = this.#rest.length > 0 ||
        await (timeIsUp
          ? Promise.race([this.#hasMore(), timeIsUp])
          : this.#hasMore());
      if (hasMore === "late") break;
      if (!hasMore) {
        if (this.#declared !== undefined) throw this.#mismatch("shorter");
        this.size = start + filled;
        break;
      }
      const piece = this.#rest.subarray(0, part.length - filled);
      part.set(piece, filled);
      filled += piece.length;
      this.#rest = this.#rest.subarray(piece.length);
    }
    if (start + filled === this.#declared && await this.#hasMore()) {
      throw this.#mismatch("longer");
    }
    this.#keptStart = start;
    return this.#kept = part.subarray(0, filled);
  }

  #hasMore(): Promise<boolean> {
    return this.#reading ??= this.#fill().then((hasMore) => {
      this.#reading = undefined;
      return hasMore;
    });
  }

  async #fill(): Promise<boolean> {
    while (this.#rest.length === 0) {
      const { done, value } = await this.#reader.read();
      if (done) return false;
      if (!(value instanceof Uint8Array)) {
        throw new TypeError("The body must be a stream of Uint8Array");
      }
      this.#rest = value;
    }
    return true;
  }

  #mismatch(how: string): TypeError {
    return new TypeError(
      `The body is ${how} than its Content-Length of ${this.#declared}`,
    );
  }
}
