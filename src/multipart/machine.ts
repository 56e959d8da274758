// The state machine under every reader. Each step reads from an index and gives
// the next one, or `~index` to hold the rest back until more input arrives.
import { GrowingBuffer } from "../internal/growing_buffer.ts";
import { concat } from "../internal/std.ts";
import { fromByteString } from "../internal/byte_string.ts";
import { parseContentRange } from "./content_range.ts";
import {
  CLOSING,
  CR,
  DASH,
  isBlank,
  judgeLine,
  judgeStart,
  LF,
  LOOKAHEAD,
  NOT_DELIMITER,
  OVERLONG,
  UNDECIDED,
} from "./delimiter.ts";
import { type MultipartErrorCode, parseError } from "./error.ts";
import { headerFinder, readHeaderBlock } from "./header_block.ts";
import type { Framing, Limits } from "./options.ts";
import { continues, Scanner } from "./scan.ts";

/** Receives what the machine finds. Offsets count from the start of the input. */
export interface PartSink {
  header(bytes: Uint8Array, offset: number): void;
  body(chunk: Uint8Array, final: boolean): void;
}

type State =
  | "preamble"
  | "header"
  | "body"
  | "counted"
  | "closing"
  | "epilogue";

const EMPTY = new Uint8Array();
const BYTE_ORDER_MARK = Uint8Array.of(0xef, 0xbb, 0xbf);
const findContentRange = headerFinder("content-range");

/** Reads one multipart body. It throws a `MultipartError`, and is then spent. */
export class Machine {
  #sink: PartSink;
  #limits: Limits;
  #countsRanges: boolean;
  /** `--boundary`, and the same with its line end in front. */
  #dashBoundary: Uint8Array;
  #needle = EMPTY;
  #scanner!: Scanner;

  #state: State = "preamble";
  #atLineStart = true;
  #atEnd = false;
  #held: Uint8Array = EMPTY;
  #received = 0;
  /** The offset of index 0 in the bytes at hand. */
  #base = 0;
  #buffer: ArrayBufferLike = EMPTY.buffer;
  #byteOffset = 0;
  /** The offset at which the current preamble, header or body starts. */
  #start = 0;
  /** The length of the line end before the current line of the preamble. */
  #lineEnd = 0;
  #parts = 0;
  #header = new GrowingBuffer();
  /** The offset at which a counted body ends. */
  #countedEnd = 0;

  /** `framing` and `limits` must have been checked. */
  constructor(framing: Framing, limits: Limits, sink: PartSink) {
    this.#sink = sink;
    this.#limits = limits;
    this.#countsRanges = framing.subtype === "byteranges";
    this.#dashBoundary = fromByteString(`--${framing.boundary}`);
  }

  /** Reads a chunk, which the caller may then reuse. */
  write(chunk: Uint8Array): void {
    const { maxTotalSize } = this.#limits;
    const room = maxTotalSize - this.#received;
    if (chunk.length > room) {
      this.write(chunk.subarray(0, room));
      throw this.#overLimit("body_too_large", "maxTotalSize", maxTotalSize);
    }
    const offset = this.#received;
    this.#received += chunk.length;
    let at = 0;
    const held = this.#held;
    if (held.length > 0) {
      // Join just enough of the chunk to settle what was held back.
      const reach = this.#dashBoundary.length + LOOKAHEAD + 8;
      const joined = concat([held, chunk.subarray(0, reach)]);
      const stop = this.#run(joined, offset - held.length, 0, held.length);
      at = stop - held.length;
      if (at < 0) return void (this.#held = joined.subarray(stop));
    }
    const stop = this.#run(chunk, offset, at, chunk.length);
    this.#held = stop < chunk.length
      ? new Uint8Array(chunk.subarray(stop))
      : EMPTY;
  }

  /** Says that the input has ended, and throws if that is too early. */
  end(): void {
    this.#atEnd = true;
    const held = this.#held;
    this.#held = EMPTY;
    const stop = this.#run(held, this.#received - held.length, 0, held.length);
    const state = this.#state;
    if (state === "epilogue") return;
    const rest = held.length - stop;
    const place = state === "closing" || rest >= this.#dashBoundary.length
      ? "delimiter"
      : state === "counted"
      ? "body"
      : state;
    const problem = place === "preamble"
      ? "the input ends in the preamble, before any delimiter"
      : `the input ends in a ${place}`;
    const defect = parseError(`truncated_${place}`, problem, this.#received);
    if (!this.#limits.onDefect) throw defect;
    this.#limits.onDefect(defect);
    this.#state = "epilogue";
    // What was held back may be the start of a delimiter, so it is left out.
    if (state === "body" || state === "counted") this.#sink.body(EMPTY, true);
  }

  /** Steps from `at` to at least `limit`, and gives the first unread index. */
  #run(bytes: Uint8Array, base: number, at: number, limit: number): number {
    this.#base = base;
    this.#buffer = bytes.buffer;
    this.#byteOffset = bytes.byteOffset;
    this.#scanner?.nextChunk();
    while (at < limit) {
      const state = this.#state;
      if (state === "body") at = this.#readBody(bytes, at, limit);
      else if (state === "header") at = this.#readHeader(bytes, at);
      else if (state === "counted") at = this.#readCounted(bytes, at);
      else if (state === "preamble") at = this.#readPreamble(bytes, at);
      else at = this.#readEnding(bytes, at);
      if (at < 0) return ~at;
    }
    return at;
  }

  #readPreamble(bytes: Uint8Array, at: number): number {
    const { maxPreambleSize, strict } = this.#limits;
    const checkSize = (end: number): void => {
      if (this.#base + end <= maxPreambleSize) return;
      throw this.#overLimit(
        "preamble_too_large",
        "maxPreambleSize",
        maxPreambleSize,
      );
    };
    // Left in place, a mark would turn the whole first part into preamble.
    if (this.#base + at === 0 && continues(bytes, at, BYTE_ORDER_MARK)) {
      return bytes.length - at < 3 ? ~at : at + 3;
    }
    if (this.#atLineStart) {
      const declared = this.#dashBoundary;
      let verdict = judgeStart(bytes, at, declared, this.#atEnd);
      // IP cameras declare `boundary=--x` and then send `--x`.
      const isCamera = !strict && verdict === NOT_DELIMITER &&
        declared.length > 4 && declared[2] === DASH && declared[3] === DASH;
      const sent = isCamera ? declared.subarray(2) : declared;
      if (isCamera) verdict = judgeStart(bytes, at, sent, this.#atEnd);
      if (verdict === UNDECIDED) return ~at;
      if (verdict !== NOT_DELIMITER) {
        checkSize(at - this.#lineEnd);
        if (this.#lineEnd === 1) this.#forbidBareFeed(at - 1);
        // The first delimiter sets the line end.
        const lineEnd = bytes[verdict - 2] === CR ? [CR, LF] : [LF];
        this.#dashBoundary = sent;
        this.#needle = Uint8Array.of(...lineEnd, ...sent);
        this.#scanner = new Scanner(this.#needle);
        return this.#passDelimiter(bytes, at + sent.length, verdict);
      }
    }
    const feed = bytes.indexOf(LF, at);
    this.#atLineStart = feed >= 0;
    const end = feed >= 0 ? feed : bytes.length;
    const textEnd = end > at && bytes[end - 1] === CR ? end - 1 : end;
    checkSize(textEnd);
    this.#lineEnd = end + 1 - textEnd;
    return feed >= 0 ? feed + 1 : ~textEnd;
  }

  #readHeader(bytes: Uint8Array, from: number): number {
    const limit = this.#start + this.#limits.maxHeaderSize - this.#base;
    let at = from;
    while (at < bytes.length) {
      const atLineStart = this.#atLineStart;
      if (atLineStart && bytes[at] === DASH) {
        // Azure's batches have no blank line before the next delimiter.
        const verdict = judgeStart(bytes, at, this.#dashBoundary, this.#atEnd);
        if (verdict === UNDECIDED) break;
        if (verdict !== NOT_DELIMITER) return this.#endHeader(from, at);
      }
      const feed = bytes.indexOf(LF, at);
      if ((feed < 0 ? bytes.length : feed + 1) > limit) {
        throw this.#overLimit(
          "header_too_large",
          "maxHeaderSize",
          this.#base + limit,
        );
      }
      if (feed < 0) {
        // A last CR is held back, so that each line end is seen whole.
        const end = bytes.length - (bytes[bytes.length - 1] === CR ? 1 : 0);
        if (end > at) this.#atLineStart = false;
        at = end;
        break;
      }
      const hasReturn = feed > at && bytes[feed - 1] === CR;
      if (!hasReturn) this.#forbidBareFeed(feed);
      const isEmpty = atLineStart && feed - at === (hasReturn ? 1 : 0);
      at = feed + 1;
      this.#atLineStart = true;
      if (isEmpty) return this.#endHeader(from, at);
    }
    this.#header.push(bytes.subarray(from, at));
    return ~at;
  }

  #endHeader(from: number, end: number): number {
    let header = this.#view(from, end);
    if (this.#header.length > 0) {
      this.#header.push(header);
      header = this.#header.take();
    }
    const offset = this.#start;
    this.#start = this.#base + end;
    this.#state = "body";
    if (this.#countsRanges) this.#startCounting(header, offset);
    this.#sink.header(header, offset);
    return end;
  }

  #startCounting(header: Uint8Array, offset: number): void {
    const value = findContentRange(readHeaderBlock(header, offset));
    const range = value === undefined ? undefined : parseContentRange(
      value,
      (problem) => parseError("invalid_content_range", problem, offset),
    );
    if (!range) return;
    this.#state = "counted";
    this.#countedEnd = this.#start + range.last - range.first + 1;
  }

  /** The hot path for small parts. It leaves all that is unusual to the steps. */
  #readSmallParts(bytes: Uint8Array, from: number, limit: number): number {
    const { maxParts, maxPartSize, maxHeaderSize } = this.#limits;
    const [scanner, sink] = [this.#scanner, this.#sink];
    const lineLength = this.#needle.length + 2;
    while (bytes[from] !== DASH && this.#parts < maxParts) {
      const found = scanner.findPart(from);
      const bodyEnd = from + (found >> 16);
      const header = bodyEnd + lineLength;
      const next = from + (found & 0xffff);
      if (found === 0 || bodyEnd >= limit) break;
      if (bodyEnd - from > maxPartSize || next - header > maxHeaderSize) break;
      this.#parts++;
      sink.body(this.#view(from, bodyEnd), true);
      sink.header(this.#view(header, next), this.#base + header);
      from = next;
    }
    this.#start = this.#base + from;
    return from;
  }

  #readBody(bytes: Uint8Array, from: number, limit: number): number {
    if (this.#atLineStart && !this.#countsRanges) {
      from = this.#readSmallParts(bytes, from, limit);
      if (from >= limit) return from;
    }
    if (this.#atLineStart && bytes[from] === DASH) {
      // An empty body may share its line end with the header.
      const dashBoundary = this.#dashBoundary;
      const verdict = judgeStart(bytes, from, dashBoundary, this.#atEnd);
      if (verdict === UNDECIDED) return ~from;
      if (verdict !== NOT_DELIMITER) {
        this.#emit(from, from, verdict !== OVERLONG);
        return this.#passDelimiter(bytes, from + dashBoundary.length, verdict);
      }
    }
    this.#atLineStart = false;
    for (let at = from;; at++) {
      at = this.#scanner.find(bytes, at);
      const after = at + this.#needle.length;
      const verdict = at >= limit || after > bytes.length
        ? UNDECIDED
        : judgeLine(bytes, after, this.#atEnd);
      if (verdict === NOT_DELIMITER) continue;
      if (verdict === UNDECIDED) {
        const end = Math.min(at, limit);
        if (end > from) this.#emit(from, end, false);
        return ~end;
      }
      this.#emit(from, at, verdict !== OVERLONG);
      return this.#passDelimiter(bytes, after, verdict);
    }
  }

  /** Passes a byte range on unseen, and then requires the delimiter. */
  #readCounted(bytes: Uint8Array, at: number): number {
    const end = Math.min(this.#countedEnd - this.#base, bytes.length);
    if (at < end) {
      this.#emit(at, end, false);
      return end;
    }
    const verdict = judgeStart(bytes, at, this.#needle, this.#atEnd);
    if (verdict === UNDECIDED) return ~at;
    if (verdict === NOT_DELIMITER) {
      const length = this.#countedEnd - this.#start;
      throw parseError(
        "wrong_part_length",
        `no delimiter follows the ${length} bytes that Content-Range announced`,
        this.#countedEnd,
      );
    }
    this.#emit(at, at, verdict !== OVERLONG);
    return this.#passDelimiter(bytes, at + this.#needle.length, verdict);
  }

  #emit(from: number, end: number, final: boolean): void {
    const { maxPartSize } = this.#limits;
    const offset = this.#base + from;
    const room = maxPartSize - (offset - this.#start);
    if (end - from > room) {
      this.#sink.body(this.#view(from, from + room), false);
      throw this.#overLimit("part_too_large", "maxPartSize", offset + room);
    }
    this.#sink.body(this.#view(from, end), final);
  }

  /** A view of the bytes at hand, in half the time of `subarray`. */
  #view(from: number, end: number): Uint8Array {
    return new Uint8Array(this.#buffer, this.#byteOffset + from, end - from);
  }

  /** Moves past a delimiter whose boundary ends at `after`. */
  #passDelimiter(bytes: Uint8Array, after: number, verdict: number): number {
    if (verdict === OVERLONG) {
      const problem = "a delimiter has too much padding";
      throw parseError("malformed_delimiter", problem, this.#base + after);
    }
    if (verdict === CLOSING) {
      this.#state = this.#limits.strict ? "closing" : "epilogue";
      return after + 2;
    }
    if (bytes[verdict - 2] !== CR) this.#forbidBareFeed(verdict - 1);
    this.#start = this.#base + verdict;
    if (++this.#parts > this.#limits.maxParts) {
      throw this.#overLimit("too_many_parts", "maxParts", this.#start);
    }
    this.#state = "header";
    this.#atLineStart = true;
    return verdict;
  }

  /** Reads what follows the closing delimiter. */
  #readEnding(bytes: Uint8Array, at: number): number {
    if (!this.#limits.strict) return bytes.length;
    if (this.#state === "closing") {
      if (isBlank(bytes[at])) return at + 1;
      if (bytes[at] === LF) this.#forbidBareFeed(at);
      if (bytes[at] === CR && at + 1 === bytes.length) return ~at;
      if (bytes[at] === CR && bytes[at + 1] === LF) {
        this.#state = "epilogue";
        return at + 2;
      }
    }
    const problem = "an epilogue follows the closing delimiter";
    throw parseError("epilogue", problem, this.#base + at);
  }

  #forbidBareFeed(at: number): void {
    if (!this.#limits.strict) return;
    const problem = "a line ends in LF, and strict requires CRLF";
    throw parseError("bare_line_feed", problem, this.#base + at);
  }

  #overLimit(
    code: MultipartErrorCode,
    name: keyof Limits,
    offset: number,
  ): Error {
    const problem = `${code.replaceAll("_", " ")}: ${name} is ${
      this.#limits[name]
    }`;
    return parseError(code, problem, offset);
  }
}
