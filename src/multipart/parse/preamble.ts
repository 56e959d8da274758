// Reads what comes before the first part, and finds how the sender opens it.
import { fromByteString, toByteString } from "../../internal/byte_string.ts";
import {
  CLOSING,
  CR,
  isBlank,
  judgeStart,
  LF,
  NOT_DELIMITER,
  UNDECIDED,
} from "./delimiter.ts";
import { parseError } from "../error.ts";
import type { Faults } from "./faults.ts";
import { isFrameHeader, opensPart } from "./lookahead.ts";
import type { Framing, Limits } from "./options.ts";
import { continues } from "./scan.ts";

/** Most blanks before the first delimiter, on its line. */
export const LONGEST_INDENT = 64;
const BYTE_ORDER_MARK = Uint8Array.of(0xef, 0xbb, 0xbf);
/** Room for the longest boundary and some padding. */
const TAIL_LENGTH = 320;
const HEAD_LENGTH = 96;
const FIELD_HEADER = /^content-disposition[ \t]*:.*(?:form-data|\bname\b)/i;
const OUTER_DASHES = /^[-\s]+|\s+$/g;

/** The preamble of one body. */
export class Preamble {
  /** `--boundary`, as it was declared or, once that is known, as it is sent. */
  dashBoundary: Uint8Array;
  /** What ended the preamble, at the index that `read` gave. */
  endedBy: "delimiter" | "header" | undefined;
  #boundary: string;
  #faults: Faults;
  #maxSize: number;
  /** Cameras declare `boundary=--x`, and then send `--x`. */
  #mayLackDashes: boolean;
  #mayOpenWithHeader: boolean;
  #atLineStart = true;
  /** The length of the line end before the current line. */
  #lineEnd = 0;
  /** The last bytes of the current line. */
  #tail = "";
  /** The first bytes of the current line. */
  #head = "";
  /** Where a line looked meant as a delimiter, but was none. */
  #spoiledAt: number | undefined;
  #isForm: boolean;
  /** Where a form's preamble held the header of a field. */
  #lostFieldAt: number | undefined;

  constructor({ boundary, subtype }: Framing, limits: Limits, faults: Faults) {
    this.#boundary = boundary;
    this.#faults = faults;
    this.#isForm = subtype === "form-data";
    this.dashBoundary = fromByteString(`--${boundary}`);
    this.#mayLackDashes = !limits.strict && boundary.length > 2 &&
      boundary.startsWith("--");
    const isCamera = subtype === "x-mixed-replace";
    this.#maxSize = isCamera || limits.live
      ? limits.maxStreamPreambleSize
      : limits.maxPreambleSize;
    // Without knowing how the boundary is sent, the frame's end cannot be found.
    this.#mayOpenWithHeader = isCamera && !limits.strict &&
      !this.#mayLackDashes;
  }

  /** A step of the machine. `base` is the offset of index 0. */
  read(bytes: Uint8Array, at: number, base: number, atEnd: boolean): number {
    // Left in place, a mark would turn the whole first part into preamble.
    if (base + at === 0 && continues(bytes, at, BYTE_ORDER_MARK)) {
      return bytes.length - at < 3 ? ~at : at + 3;
    }
    if (this.#atLineStart) {
      const start = this.#findOpening(bytes, at, base, atEnd);
      if (start === UNDECIDED) return ~at;
      if (start !== NOT_DELIMITER) return start;
    }
    const feed = bytes.indexOf(LF, at);
    this.#atLineStart = feed >= 0;
    const end = feed >= 0 ? feed : bytes.length;
    const textEnd = end > at && bytes[end - 1] === CR ? end - 1 : end;
    this.#checkSize(base + textEnd);
    this.#lineEnd = end + 1 - textEnd;
    if (textEnd > at) {
      this.#mayOpenWithHeader = false;
      const text = bytes.subarray(Math.max(at, textEnd - TAIL_LENGTH), textEnd);
      this.#tail = (this.#tail + toByteString(text)).slice(-TAIL_LENGTH);
      const headEnd = Math.min(textEnd, at + HEAD_LENGTH - this.#head.length);
      this.#head += toByteString(bytes.subarray(at, headEnd));
    }
    if (feed < 0) return ~textEnd;
    if (this.#tail !== "") this.#endLine(base + textEnd);
    return feed + 1;
  }

  /** Notes the signs that a line of the preamble was meant as part of a part. */
  #endLine(offset: number): void {
    const bare = (text: string): string => text.replace(OUTER_DASHES, "");
    if (
      this.#tail.trimEnd().endsWith(`--${this.#boundary}`) ||
      bare(this.#tail) === bare(this.#boundary)
    ) this.#spoiledAt ??= offset;
    // An indented header is a quotation, unless a spoiled delimiter came before it.
    const isSpoiled = this.#spoiledAt !== undefined;
    const head = isSpoiled ? this.#head.trimStart() : this.#head;
    if (this.#isForm && FIELD_HEADER.test(head)) {
      this.#lostFieldAt ??= offset;
    }
    this.#head = this.#tail = "";
  }

  /** The index at which the first part opens, if it does so on the line at `at`. */
  #findOpening(
    bytes: Uint8Array,
    at: number,
    base: number,
    atEnd: boolean,
  ): number {
    const isFrame = this.#mayOpenWithHeader && isFrameHeader(bytes, at);
    if (isFrame === undefined) return UNDECIDED;
    if (isFrame) {
      this.endedBy = "header";
      return at;
    }
    let start = at;
    while (isBlank(bytes[start]) && start - at < LONGEST_INDENT) start++;
    let sent = this.dashBoundary;
    let verdict = judgeStart(bytes, start, sent, atEnd);
    if (verdict === NOT_DELIMITER && this.#mayLackDashes) {
      sent = sent.subarray(2);
      verdict = judgeStart(bytes, start, sent, atEnd);
    }
    if (verdict === UNDECIDED || verdict === NOT_DELIMITER) return verdict;
    if (start > at) {
      const opens = verdict > 0 && opensPart(bytes, verdict);
      if (!opens) return opens === undefined ? UNDECIDED : NOT_DELIMITER;
    }
    this.#checkSize(base + at - this.#lineEnd);
    if (this.#lineEnd === 1) this.#faults.bareFeed(base + at - 1);
    if (start > at) {
      const problem = "the first delimiter is indented";
      this.#faults.ifStrict("malformed_delimiter", problem, base + at);
    }
    if (verdict === CLOSING && this.#spoiledAt !== undefined) {
      const problem = "the only part's delimiter does not start its line " +
        'with "--" and the boundary';
      throw parseError("malformed_delimiter", problem, this.#spoiledAt);
    }
    if (this.#lostFieldAt !== undefined) {
      const problem = 'the first field has no line of "--" and the boundary ' +
        "before it";
      const offset = this.#spoiledAt ?? this.#lostFieldAt;
      this.#faults.defect("malformed_delimiter", problem, offset);
    }
    this.dashBoundary = sent;
    this.endedBy = "delimiter";
    return start;
  }

  #checkSize(size: number): void {
    const max = this.#maxSize;
    if (size <= max) return;
    const code = "preamble_too_large";
    throw this.#faults.overLimit(code, "maxPreambleSize", max, max);
  }
}
