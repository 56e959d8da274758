// Where text may be cut, for peers that decode each packet by itself.

/** How far a character can reach past its first byte. */
export const LOOKAHEAD = 3;

/** The last boundary at or before `limit`, or else the first one after it. */
export function characterBoundary(bytes: Uint8Array, limit: number): number {
  for (let at = limit; at > 0 && at >= limit - LOOKAHEAD; at--) {
    if (!continues(bytes, at)) return at;
  }
  while (continues(bytes, limit)) limit++;
  return limit;
}

/**
 * The last boundary from `least` to `limit` that no U+FEFF follows, or else the
 * first one after `limit`. Bytes that are not text there are cut at `limit`.
 */
export function safeCut(
  bytes: Uint8Array,
  least: number,
  limit: number,
): number {
  for (let at = limit; at >= least; at--) {
    if (!continues(bytes, at) && !startsMark(bytes, at)) return at;
  }
  let start = limit;
  while (start > 0 && continues(bytes, start)) start--;
  if (limit - start > LOOKAHEAD) return limit;
  let end = limit;
  while (end <= start + LOOKAHEAD && continues(bytes, end)) end++;
  while (startsMark(bytes, end)) end += 3;
  return end;
}

/**
 * Whether a packet may start at `at`, whatever bytes come after the end of `bytes`.
 * It may not inside a character, or at what may be a U+FEFF.
 */
export function isSureCut(bytes: ArrayLike<number>, at: number): boolean {
  const mayStartMark = [0xef, 0xbb, 0xbf].every((byte, ahead) =>
    (bytes[at + ahead] ?? byte) === byte
  );
  return !continues(bytes, at) && !mayStartMark;
}

/** Whether the byte at `at` is inside a character, and not at its start. */
export function continues(bytes: ArrayLike<number>, at: number): boolean {
  return (bytes[at] & 0xc0) === 0x80;
}

function startsMark(bytes: Uint8Array, at: number): boolean {
  return bytes[at] === 0xef && bytes[at + 1] === 0xbb && bytes[at + 2] === 0xbf;
}
