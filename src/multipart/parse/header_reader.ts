// Finds where a part's header ends, and collects it across chunks.
import { GrowingBuffer } from "../../internal/growing_buffer.ts";
import {
  CR,
  DASH,
  isBlank,
  LF,
  NOT_DELIMITER,
  UNDECIDED,
} from "./delimiter.ts";
import type { Faults } from "./faults.ts";
import { isHeaderLine, isLateRange } from "./lookahead.ts";
import type { Limits } from "./options.ts";
import { announcedLength, type PartLength } from "./part_length.ts";

/** Gives the verdict on a line that may be a delimiter. */
type Judge = (bytes: Uint8Array, at: number) => number;

/** Reads the headers of one multipart body, one after another. */
export class HeaderReader {
  /** The offset at which the header starts. */
  offset = 0;
  /** Whether the header has ended, at the index that `read` gave. */
  isWhole = false;
  /** Whether it has ended, unless a Content-Range still follows. */
  awaitsRange = false;
  /** The header, once it has ended. */
  bytes!: Uint8Array;
  /** The length of the body, if it is to be counted. */
  announced: PartLength | undefined;
  /** Whether a line of any header has ended in CRLF. */
  sawReturn = false;
  #countsRanges: boolean;
  #limits: Limits;
  #faults: Faults;
  /** Made only when a header is cut, as few are. */
  #pieces: GrowingBuffer | undefined;
  #atLineStart = true;
  #wasResumed = false;

  constructor(countsRanges: boolean, limits: Limits, faults: Faults) {
    this.#countsRanges = countsRanges;
    this.#limits = limits;
    this.#faults = faults;
  }

  /** Starts on the header at `offset`. */
  begin(offset: number): void {
    this.offset = offset;
    this.isWhole = this.awaitsRange = this.#wasResumed = false;
    this.#atLineStart = true;
  }

  /** A step of the machine. `base` is the offset of index 0. */
  read(
    bytes: Uint8Array,
    from: number,
    base: number,
    atEnd: boolean,
    judge: Judge,
  ): number {
    if (this.awaitsRange) return this.#resume(bytes, from, base, atEnd);
    const limit = this.offset + this.#limits.maxHeaderSize - base;
    let at = from;
    while (at < bytes.length) {
      const atLineStart = this.#atLineStart;
      const endsHere = atLineStart && this.#endsBefore(bytes, at, base, judge);
      if (endsHere === undefined) break;
      if (endsHere) return this.#end(bytes, from, at, false);
      const feed = bytes.indexOf(LF, at);
      if ((feed < 0 ? bytes.length : feed + 1) > limit) {
        const code = "header_too_large";
        throw this.#faults.overLimit(code, "maxHeaderSize", base + limit);
      }
      if (feed < 0) {
        // A last CR is held back, so that each line end is seen whole.
        const end = bytes.length - (bytes[bytes.length - 1] === CR ? 1 : 0);
        if (end > at) this.#atLineStart = false;
        at = end;
        break;
      }
      const hasReturn = feed > at && bytes[feed - 1] === CR;
      if (hasReturn) this.sawReturn = true;
      else this.#faults.bareFeed(base + feed);
      const isEmpty = atLineStart && feed - at === (hasReturn ? 1 : 0);
      at = feed + 1;
      this.#atLineStart = true;
      if (isEmpty) return this.#end(bytes, from, at, true);
    }
    this.#keep(bytes.subarray(from, at));
    return ~at;
  }

  /** Whether the header ends, without its blank line, before the line at `at`. */
  #endsBefore(
    bytes: Uint8Array,
    at: number,
    base: number,
    judge: Judge,
  ): boolean | undefined {
    // Azure's batches have no blank line before the next delimiter.
    const verdict = bytes[at] === DASH ? judge(bytes, at) : NOT_DELIMITER;
    if (verdict === UNDECIDED) return undefined;
    if (verdict !== NOT_DELIMITER) return true;
    if (!this.#limits.onDefect) return false;
    const isFolded = isBlank(bytes[at]);
    const belongs = isFolded
      ? base + at > this.offset
      : isHeaderLine(bytes, at);
    if (belongs === undefined) return undefined;
    if (belongs) return false;
    this.#faults.defect(
      isFolded ? "orphan_continuation" : "malformed_header",
      "no blank line comes before the body",
      base + at,
    );
    return true;
  }

  #end(
    bytes: Uint8Array,
    from: number,
    end: number,
    atBlankLine: boolean,
  ): number {
    const { buffer, byteOffset } = bytes;
    this.bytes = new Uint8Array(buffer, byteOffset + from, end - from);
    if (this.#pieces?.length) {
      this.#pieces.push(this.bytes);
      this.bytes = this.#pieces.take();
    }
    const [countsRanges, limits] = [this.#countsRanges, this.#limits];
    if (countsRanges || limits.live) {
      const { bytes, offset } = this;
      this.announced = announcedLength(bytes, offset, countsRanges, limits);
    }
    this.awaitsRange = countsRanges && atBlankLine && !this.announced;
    // The caller may reuse its chunk before the header is given out.
    if (this.awaitsRange) this.bytes = new Uint8Array(this.bytes);
    this.isWhole = !this.awaitsRange;
    return end;
  }

  /** Jetty 9 writes a blank line where it has no Content-Type to write. */
  #resume(bytes: Uint8Array, at: number, base: number, atEnd: boolean): number {
    const isLate = isLateRange(bytes, at, atEnd);
    if (isLate === undefined) return ~at;
    this.awaitsRange = false;
    this.isWhole = !isLate;
    if (!isLate) return at;
    if (!this.#wasResumed) {
      const problem = "a blank line comes before the Content-Range";
      this.#faults.ifStrict("malformed_header", problem, base + at);
    }
    this.#wasResumed = true;
    this.#keep(this.bytes);
    return at;
  }

  #keep(piece: Uint8Array): void {
    (this.#pieces ??= new GrowingBuffer()).push(piece);
  }
}
