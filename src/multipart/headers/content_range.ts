// The Content-Range header.
import { show } from "../../internal/check_option.ts";

/** The place of some bytes within a whole. */
export interface ContentRange {
  /** The offset of the first byte. */
  first: number;
  /** The offset of the last byte, which is included. */
  last: number;
  /** The length of the whole, unless the sender did not know it. */
  total: number | undefined;
}

// Servers also write `bytes=0-9/10`, `bytes: 0-9/10`, or no unit at all.
const BYTES = /^(?:bytes[\s=:]*)?(\d+)\s*-\s*(\d+)\s*(?:\/\s*(\d+|\*)\s*)?$/i;
const OTHER_UNIT = /^(?!bytes)[a-z]+ \d/i;

/**
 * Reads a Content-Range. Gives nothing if its unit is not bytes, and throws
 * what `fail` makes of the message if it is invalid.
 */
export function parseContentRange(
  value: string,
  fail: (message: string) => Error,
): ContentRange | undefined {
  const match = BYTES.exec(value);
  if (!match && OTHER_UNIT.test(value)) return undefined;
  const invalid = (problem: string): Error =>
    fail(`Content-Range ${show(value)} ${problem}`);
  if (!match) throw invalid("is malformed");
  const [first, last] = [Number(match[1]), Number(match[2])];
  const total = (match[3] ?? "*") === "*" ? undefined : Number(match[3]);
  if (!Number.isSafeInteger(total ?? last + 1)) throw invalid("is too large");
  if (first > last) throw invalid("has its first byte after its last");
  if (last >= (total ?? Infinity)) throw invalid("ends past its total");
  return { first, last, total };
}
