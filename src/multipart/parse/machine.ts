// The state machine under every reader. Each step reads from an index and gives
// the next one, or `~index` to hold the rest back until more input arrives.
import { concat } from "../../internal/std.ts";
import {
  CLOSING,
  CR,
  DASH,
  endsInReturn,
  judgeLine,
  judgeStart,
  LF,
  LOOKAHEAD,
  NOT_DELIMITER,
  OVERLONG,
  PRESUMED,
  UNDECIDED,
} from "./delimiter.ts";
import { Epilogue } from "./epilogue.ts";
import { parseError } from "../error.ts";
import { Faults } from "./faults.ts";
import { HeaderReader } from "./header_reader.ts";
import { GUESS_LENGTH, opensPart } from "./lookahead.ts";
import type { Framing, Limits } from "./options.ts";
import type { PartLength } from "./part_length.ts";
import { LONGEST_INDENT, Preamble } from "./preamble.ts";
import { continues, Scanner } from "./scan.ts";

/** Receives what the machine finds. Offsets count from the start of the input. */
export interface PartSink {
  header(bytes: Uint8Array, offset: number): void;
  body(chunk: Uint8Array, final: boolean): void;
}

type State =
  | "preamble"
  | "delimiter"
  | "header"
  | "body"
  | "counted"
  | "gap"
  | "closed";

const EMPTY = new Uint8Array();
/** Most bytes that a step looks at past what it holds back, beside a boundary. */
const REACH = LONGEST_INDENT + LOOKAHEAD + GUESS_LENGTH + 8;

/** Reads one multipart body. It throws a `MultipartError`, and is then spent. */
export class Machine {
  #sink: PartSink;
  #limits: Limits;
  #faults: Faults;
  #preamble: Preamble;
  #header: HeaderReader;
  #epilogue: Epilogue | undefined;
  /** Whether every header may be taken as it stands, and none gives a length. */
  #isPlain: boolean;
  #dashBoundary: Uint8Array;
  /** Finds LF and `--boundary`. */
  #scanner!: Scanner;

  #state: State = "preamble";
  #atBodyStart = false;
  #atEnd = false;
  #held: Uint8Array = EMPTY;
  #received = 0;
  /** The offset of index 0 in the bytes at hand. */
  #base = 0;
  #buffer: ArrayBufferLike = EMPTY.buffer;
  #byteOffset = 0;
  /** The offset at which the current body starts. */
  #start = 0;
  #parts = 0;
  #counted: PartLength | undefined;
  /** Whether the first delimiter ended in CRLF. */
  #openedWithReturn = false;
  /** Whether a delimiter or header has had a CRLF. Until then, a CR is data. */
  #sendsReturns = false;
  /** Whether a CR before the current delimiter was given out as data. */
  #gaveReturn = false;

  /** `framing` and `limits` must have been checked. */
  constructor(framing: Framing, limits: Limits, sink: PartSink) {
    const countsRanges = framing.subtype === "byteranges";
    this.#sink = sink;
    this.#limits = limits;
    this.#faults = new Faults(limits);
    this.#preamble = new Preamble(framing, limits, this.#faults);
    this.#header = new HeaderReader(countsRanges, limits, this.#faults);
    this.#isPlain = !countsRanges && !limits.live && !limits.onDefect;
    this.#dashBoundary = this.#preamble.dashBoundary;
  }

  /** Reads a chunk, which the caller may then reuse. */
  write(chunk: Uint8Array): void {
    const { maxTotalSize } = this.#limits;
    const room = maxTotalSize - this.#received;
    if (chunk.length > room) {
      this.write(chunk.subarray(0, room));
      throw this.#faults.overLimit(
        "body_too_large",
        "maxTotalSize",
        maxTotalSize,
      );
    }
    const offset = this.#received;
    this.#received += chunk.length;
    let at = 0;
    const held = this.#held;
    if (held.length > 0) {
      // Join just enough of the chunk to settle what was held back.
      const reach = this.#dashBoundary.length + REACH;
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
    if (this.#state === "header" && this.#header.awaitsRange) {
      this.#startBody(this.#received);
    }
    const state = this.#state;
    if (state === "closed" && !this.#epilogue?.isOpen) return;
    const inBody = state === "body" || state === "counted" ||
      state === "gap" && !this.#limits.live;
    const place = held.length - stop >= this.#dashBoundary.length
      ? "delimiter"
      : inBody
      ? "body"
      : state === "preamble" || state === "header"
      ? state
      : "delimiter";
    this.#faults.truncated(place, this.#received);
    this.#state = "closed";
    this.#epilogue = undefined;
    // What was held back may be the start of a delimiter, so it is left out.
    if (inBody) this.#sink.body(EMPTY, true);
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
      else if (state === "gap") at = this.#readGap(bytes, at);
      else if (state === "delimiter") at = this.#readDelimiter(bytes, at);
      else if (state === "preamble") at = this.#readPreamble(bytes, at);
      else at = this.#epilogue?.read(bytes, at, base) ?? bytes.length;
      if (at < 0) return ~at;
    }
    return at;
  }

  #readPreamble(bytes: Uint8Array, at: number): number {
    const preamble = this.#preamble;
    at = preamble.read(bytes, at, this.#base, this.#atEnd);
    if (!preamble.endedBy) return at;
    this.#dashBoundary = preamble.dashBoundary;
    const needle = new Uint8Array(1 + this.#dashBoundary.length);
    needle[0] = LF;
    needle.set(this.#dashBoundary, 1);
    this.#scanner = new Scanner(needle, this.#limits.live);
    if (preamble.endedBy === "header") return this.#startHeader(at);
    const after = at + this.#dashBoundary.length;
    const verdict = judgeLine(bytes, after, this.#atEnd);
    this.#openedWithReturn = endsInReturn(bytes, after, verdict);
    return this.#passDelimiter(bytes, after, verdict);
  }

  #startHeader(at: number): number {
    const offset = this.#base + at;
    if (++this.#parts > this.#limits.maxParts) {
      throw this.#faults.overLimit("too_many_parts", "maxParts", offset);
    }
    this.#state = "header";
    this.#header.begin(offset);
    return at;
  }

  #readHeader(bytes: Uint8Array, at: number): number {
    const header = this.#header;
    at = header.read(bytes, at, this.#base, this.#atEnd, this.#judgeStart);
    if (header.isWhole) this.#startBody(this.#base + at);
    return at;
  }

  #startBody(offset: number): void {
    const header = this.#header;
    this.#sendsReturns ||= header.sawReturn;
    this.#start = offset;
    this.#atBodyStart = true;
    this.#counted = header.announced;
    this.#state = this.#counted ? "counted" : "body";
    this.#sink.header(header.bytes, header.offset);
    if (this.#counted?.length === 0) this.#endCount();
  }

  /** Judges a line that has no line end of its own before it. */
  #judgeStart = (bytes: Uint8Array, at: number): number => {
    if (!continues(bytes, at, this.#dashBoundary)) return NOT_DELIMITER;
    return this.#judgeRest(bytes, at + this.#dashBoundary.length);
  };

  /** Judges a line by what follows a boundary that ends at `after`. */
  #judgeRest(bytes: Uint8Array, after: number): number {
    if (after > bytes.length) return UNDECIDED;
    return this.#limits.live ? PRESUMED : judgeLine(bytes, after, this.#atEnd);
  }

  /** The hot path for small parts. It leaves all that is unusual to the steps. */
  #readSmallParts(bytes: Uint8Array, from: number, limit: number): number {
    const { maxParts, maxPartSize, maxHeaderSize } = this.#limits;
    const [scanner, sink] = [this.#scanner, this.#sink];
    const [buffer, shift, base] = [this.#buffer, this.#byteOffset, this.#base];
    const lineLength = this.#dashBoundary.length + 4;
    while (bytes[from] !== DASH && this.#parts < maxParts) {
      const found = scanner.findPart(from);
      const bodyEnd = from + (found >> 16);
      const header = bodyEnd + lineLength;
      const next = from + (found & 0xffff);
      if (found === 0 || bodyEnd >= limit) break;
      if (bodyEnd - from > maxPartSize || next - header > maxHeaderSize) break;
      this.#parts++;
      sink.body(new Uint8Array(buffer, shift + from, bodyEnd - from), true);
      sink.header(
        new Uint8Array(buffer, shift + header, next - header),
        base + header,
      );
      from = next;
    }
    this.#start = this.#base + from;
    return from;
  }

  #readBody(bytes: Uint8Array, from: number, limit: number): number {
    if (this.#atBodyStart && this.#isPlain && this.#sendsReturns) {
      from = this.#readSmallParts(bytes, from, limit);
      if (from >= limit) return from;
    }
    if (this.#atBodyStart && bytes[from] === DASH) {
      // An empty body may share its line end with the header.
      const verdict = this.#judgeStart(bytes, from);
      if (verdict === UNDECIDED) return ~from;
      if (verdict !== NOT_DELIMITER) {
        return this.#endBody(bytes, from, from, from, verdict);
      }
    }
    this.#atBodyStart = false;
    for (let feed = from;; feed++) {
      feed = this.#scanner.find(bytes, feed);
      const hasReturn = feed > from && bytes[feed - 1] === CR;
      let end = hasReturn ? feed - 1 : feed;
      const after = feed + 1 + this.#dashBoundary.length;
      let verdict = end >= limit ? UNDECIDED : this.#judgeRest(bytes, after);
      if (!hasReturn && verdict > 0 && this.#openedWithReturn) {
        // A sender of CRLF may have meant this line as data.
        const opens = opensPart(bytes, verdict);
        if (!opens) verdict = opens === undefined ? UNDECIDED : NOT_DELIMITER;
      }
      if (verdict === NOT_DELIMITER) continue;
      if (verdict === UNDECIDED) {
        end = Math.min(end, limit);
        if (end > from) this.#emit(from, end, false);
        return ~end;
      }
      this.#gaveReturn = hasReturn && !this.#sendsReturns &&
        !endsInReturn(bytes, after, verdict);
      if (this.#gaveReturn) end++;
      if (!hasReturn && this.#limits.strict) {
        this.#emit(from, end, false);
        this.#faults.bareFeed(this.#base + feed);
        from = end;
      }
      return this.#endBody(bytes, from, end, feed + 1, verdict);
    }
  }

  /** Gives out a body's last bytes, and goes on to the `--boundary` at `line`. */
  #endBody(
    bytes: Uint8Array,
    from: number,
    end: number,
    line: number,
    verdict: number,
  ): number {
    this.#emit(from, end, verdict !== OVERLONG);
    const after = line + this.#dashBoundary.length;
    if (verdict !== PRESUMED) return this.#passDelimiter(bytes, after, verdict);
    this.#state = "delimiter";
    return line;
  }

  /** Checks the line at which a live part was ended. */
  #readDelimiter(bytes: Uint8Array, at: number): number {
    const after = at + this.#dashBoundary.length;
    const verdict = judgeStart(bytes, at, this.#dashBoundary, this.#atEnd);
    if (verdict === UNDECIDED) return ~at;
    const problem = verdict === NOT_DELIMITER
      ? "a live part was ended at a line that only starts like a delimiter"
      : this.#gaveReturn && endsInReturn(bytes, after, verdict)
      ? "a live part was given a CR that belongs to its delimiter"
      : undefined;
    if (!problem) return this.#passDelimiter(bytes, after, verdict);
    throw parseError("malformed_delimiter", problem, this.#base + at);
  }

  /** Passes on, unseen, a body whose length was announced. */
  #readCounted(bytes: Uint8Array, at: number): number {
    const counted = this.#counted!;
    const bodyEnd = this.#start + counted.length - this.#base;
    const end = Math.min(bodyEnd, bytes.length);
    counted.lastByte = bytes[end - 1];
    this.#emit(at, end, false);
    if (end === bodyEnd) this.#endCount();
    return end;
  }

  #endCount(): void {
    this.#state = "gap";
    if (this.#limits.live) this.#sink.body(EMPTY, true);
  }

  /** Requires the delimiter after a counted body. */
  #readGap(bytes: Uint8Array, at: number): number {
    const counted = this.#counted!;
    const line = counted.skipGap(bytes, at, this.#sendsReturns);
    const verdict = line < 0
      ? line
      : judgeStart(bytes, line, this.#dashBoundary, this.#atEnd);
    if (verdict === UNDECIDED) return ~at;
    if (verdict === NOT_DELIMITER) throw counted.contradicted(this.#base + at);
    if (bytes[at] === LF) this.#faults.bareFeed(this.#base + at);
    if (!this.#limits.live) this.#emit(at, at, verdict !== OVERLONG);
    return this.#passDelimiter(
      bytes,
      line + this.#dashBoundary.length,
      verdict,
    );
  }

  #emit(from: number, end: number, final: boolean): void {
    const { maxPartSize } = this.#limits;
    const offset = this.#base + from;
    const room = maxPartSize - (offset - this.#start);
    if (end - from > room) {
      this.#sink.body(this.#view(from, from + room), false);
      throw this.#faults.overLimit(
        "part_too_large",
        "maxPartSize",
        offset + room,
      );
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
      this.#state = "closed";
      if (this.#limits.strict) this.#epilogue = new Epilogue(this.#faults);
      return after + 2;
    }
    if (bytes[verdict - 2] === CR) this.#sendsReturns = true;
    else this.#faults.bareFeed(this.#base + verdict - 1);
    this.#gaveReturn = false;
    return this.#startHeader(verdict);
  }
}
