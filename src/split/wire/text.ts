// Where text may be cut, for peers that decode each packet by itself.

/** How far a character can reach past its first byte. */
export const LOOKAHEAD = 3;

/** The last boundary at or before `limit`, or else the first one after it. */
export function characterBoundary(bytes: Uint8Array, limit: number): number {
  const continues = (at: number): boolean => (bytes[at] & 0xc0) === 0x80;
  for (let at = limit; at > 0 && at >= limit - LOOKAHEAD; at--) {
    if (!continues(at)) return at;
  }
  while (continues(limit)) limit++;
  return limit;
}
