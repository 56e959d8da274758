// A stream as a `Body`. It keeps the range that was last read, so that this can be cut
// anew.
import { ignore } from "../../../internal/errors.ts";
import { abortable, within } from "../../../internal/time.ts";
import type { Body } from "./body.ts";

export class StreamBody implements Body {
  readonly canSeek = false;
  size: number | undefined;
  /** The `Content-Length` that the stream must have, if one was given. */
  readonly declaredSize: number | undefined;
  #reader: ReadableStreamDefaultReader<Uint8Array>;
  #signal: AbortSignal;
  #kept: Uint8Array = new Uint8Array();
  #keptStart = 0;
  /** What the stream has given beyond the kept range. */
  #rest: Uint8Array = new Uint8Array();
  /** The read of the stream that is under way. It goes on after `waitMs`, for the next range. */
  #reading: Promise<boolean> | undefined;

  constructor(
    stream: ReadableStream<Uint8Array>,
    declared: number | undefined,
    signal: AbortSignal,
  ) {
    this.size = this.declaredSize = declared;
    this.#reader = stream.getReader();
    this.#signal = signal;
  }

  canRewind(): boolean {
    return this.#keptStart === 0;
  }

  /** Gives what it has of the range after `waitMs`. */
  read(start: number, end: number, waitMs?: number): Promise<Uint8Array> {
    let timer: ReturnType<typeof setTimeout> | undefined;
    const timeIsUp = waitMs === undefined
      ? undefined
      : new Promise<"late">((resolve) => {
        timer = setTimeout(resolve, waitMs, "late");
      });
    end = Math.min(end, this.size ?? Infinity);
    const range = this.#read(start, end, timeIsUp);
    return abortable(range, this.#signal).finally(() => clearTimeout(timer));
  }

  /** A stream has its bytes in one form only. */
  payload(start: number, end: number): Promise<Uint8Array> {
    return this.read(start, end);
  }

  /**
   * Gives the byte at `position`, which is in the range that was last read or
   * just after it, or `"end"`. Gives nothing if the stream is silent for `waitMs`.
   */
  async peek(
    position: number,
    waitMs: number,
  ): Promise<number | "end" | undefined> {
    const known = this.#kept[position - this.#keptStart] ?? this.#rest[0];
    if (known !== undefined) return known;
    const coming = within(this.#hasMore(), waitMs);
    return await abortable(coming, this.#signal) === false
      ? "end"
      : this.#rest[0];
  }

  /** Reads the whole stream into memory. `canRewind` must hold. */
  async toBlob(): Promise<Blob> {
    // A Blob copies each chunk at once, so the source may use its buffer again.
    const blobs = [new Blob([this.#kept as BlobPart])];
    while (await abortable(this.#hasMore(), this.#signal)) {
      blobs.push(new Blob([this.#rest as BlobPart]));
      this.#rest = new Uint8Array();
    }
    return new Blob(blobs);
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
    const range = new Uint8Array(end - start);
    range.set(known);
    let filled = known.length;
    while (filled < range.length) {
      const hasMore = this.#rest.length > 0 ||
        await (timeIsUp
          ? Promise.race([this.#hasMore(), timeIsUp])
          : this.#hasMore());
      if (hasMore === "late") break;
      if (!hasMore) {
        if (this.declaredSize !== undefined) throw this.#mismatch("shorter");
        this.size = start + filled;
        break;
      }
      const piece = this.#rest.subarray(0, range.length - filled);
      range.set(piece, filled);
      filled += piece.length;
      this.#rest = this.#rest.subarray(piece.length);
    }
    if (start + filled === this.declaredSize && await this.#hasMore()) {
      throw this.#mismatch("longer");
    }
    this.#keptStart = start;
    return this.#kept = range.subarray(0, filled);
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
      `The body is ${how} than its Content-Length of ${this.declaredSize}`,
    );
  }
}
