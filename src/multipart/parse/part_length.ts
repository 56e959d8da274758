// Parts whose header says how long they are: byte ranges, and live parts.
import { ignore } from "../../internal/errors.ts";
import { parseContentRange } from "../headers/content_range.ts";
import { CR, LF, NOT_DELIMITER, UNDECIDED } from "./delimiter.ts";
import { type MultipartError, parseError } from "../error.ts";
import { headerFinder, readHeaderBlock } from "../headers/header_block.ts";
import type { Limits } from "./options.ts";

const findContentRange = headerFinder("content-range");
const findContentLength = headerFinder("content-length");
/** Most bytes of blank lines between a frame and its delimiter. */
const LONGEST_GAP = 16;

/** The length that a part announced, and the check that it told the truth. */
export class PartLength {
  readonly length: number;
  /** The last byte of the body so far. */
  lastByte: number | undefined;
  #field: string;
  #isLoose: boolean;

  constructor(length: number, field: string, isLoose: boolean) {
    this.length = length;
    this.#field = field;
    this.#isLoose = isLoose;
  }

  /**
   * Gives the index at which `--boundary` is due after a body that ends at `at`,
   * or else a verdict.
   */
  skipGap(bytes: Uint8Array, at: number, sendsReturns: boolean): number {
    if (bytes[at] === CR && at + 1 === bytes.length) return UNDECIDED;
    // A body that is one or two bytes short has taken them from the line end.
    const tookReturn = this.lastByte === CR && sendsReturns;
    let next = at;
    if (bytes[at] === CR && bytes[at + 1] === LF) next += 2;
    else if (bytes[at] === LF && !tookReturn) next++;
    else {
      const mayTouch = this.#isLoose && this.lastByte !== LF;
      return mayTouch || this.length === 0 ? at : NOT_DELIMITER;
    }
    const limit = this.#isLoose ? at + LONGEST_GAP : next;
    while (next < limit && (bytes[next] === CR || bytes[next] === LF)) next++;
    return next;
  }

  /** The error for a body that does not end at `offset`, as it should. */
  contradicted(offset: number): MultipartError {
    const problem = `no delimiter follows the ${this.length} bytes ` +
      `that ${this.#field} announced`;
    return parseError("wrong_part_length", problem, offset);
  }
}

/** The length to go by for the part whose `header` starts at `offset`, if any. */
export function announcedLength(
  header: Uint8Array,
  offset: number,
  countsRanges: boolean,
  { live, strict, onDefect }: Limits,
): PartLength | undefined {
  // The header's defects are reported by whoever receives it.
  const block = readHeaderBlock(header, offset, onDefect && ignore);
  const value = countsRanges ? findContentRange(block) : undefined;
  const range = value === undefined ? undefined : parseContentRange(
    value,
    (problem) => parseError("invalid_content_range", problem, offset),
  );
  if (range) {
    return new PartLength(range.last - range.first + 1, "Content-Range", false);
  }
  const length = live && findContentLength(block)?.trim();
  return length && /^\d{1,15}$/.test(length)
    ? new PartLength(Number(length), "Content-Length", !strict)
    : undefined;
}
