// Tells a delimiter line from data that only starts like one.
import { continues } from "./scan.ts";

export const CR = 0x0d;
export const LF = 0x0a;
export const DASH = 0x2d;

/** The line is data. */
export const NOT_DELIMITER = -1;
/** Only more input can tell. */
export const UNDECIDED = -2;
/** The line has more padding than is worth holding back. */
export const OVERLONG = -3;
/** The line is the closing delimiter. */
export const CLOSING = -4;
/** The boundary is whole, which ends a live part whatever follows. */
export const PRESUMED = -5;

/** Most bytes after a boundary that are needed to judge its line. */
export const LOOKAHEAD = 1024;

/** Whether `byte` is a space or a tab. */
export function isBlank(byte: number): boolean {
  return byte === 0x20 || byte === 0x09;
}

/** Judges the line at `at`, which is a delimiter only if it starts with `start`. */
export function judgeStart(
  bytes: Uint8Array,
  at: number,
  start: Uint8Array,
  atEnd: boolean,
): number {
  if (!continues(bytes, at, start)) return NOT_DELIMITER;
  const after = at + start.length;
  return after > bytes.length ? UNDECIDED : judgeLine(bytes, after, atEnd);
}

/**
 * Judges a line by what follows its `--boundary`, from `at`. Gives one of the
 * constants above or, if a part follows, the index after the line's end.
 */
export function judgeLine(
  bytes: Uint8Array,
  at: number,
  atEnd: boolean,
): number {
  if (bytes[at] === CR && bytes[at + 1] === LF) return at + 2;
  if (bytes[at] === DASH) return judgeClosing(bytes, at, atEnd);
  const limit = at + LOOKAHEAD - 2;
  while (isBlank(bytes[at])) if (++at > limit) return OVERLONG;
  if (bytes[at] === CR) at++;
  if (at === bytes.length) return UNDECIDED;
  return bytes[at] === LF ? at + 1 : NOT_DELIMITER;
}

function judgeClosing(bytes: Uint8Array, at: number, atEnd: boolean): number {
  if (at + 1 === bytes.length) return UNDECIDED;
  if (bytes[at + 1] !== DASH) return NOT_DELIMITER;
  const next = bytes[at + 2];
  if (next === CR || next === LF || isBlank(next)) return CLOSING;
  // `--foo--text` may belong to a nested boundary, so it closes the body only
  // if no line follows it.
  if (bytes.length - at >= LOOKAHEAD) return NOT_DELIMITER;
  const feed = bytes.indexOf(LF, at);
  if (feed >= 0 && feed < bytes.length - 1) return NOT_DELIMITER;
  return atEnd ? CLOSING : UNDECIDED;
}

/** Whether the delimiter whose boundary ends at `after` ends its line in CRLF. */
export function endsInReturn(
  bytes: Uint8Array,
  after: number,
  verdict: number,
): boolean {
  if (verdict === CLOSING) return bytes[after + 2] === CR;
  return verdict > 0 && bytes[verdict - 2] === CR;
}
