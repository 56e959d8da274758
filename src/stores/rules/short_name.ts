// Names a text of any length in a few bytes, with no wait. Web Crypto cannot
// hash within an atomic step, and workerd has no node:crypto without a flag.
//
// The text is read as a polynomial, and evaluated modulo a prime at points that
// only this process knows. Two texts of n characters agree at one point with a
// chance of at most n / PRIME, however they were chosen (the Schwartz-Zippel
// lemma). At 64 KiB that is 2 ** -10 for one point, and 2 ** -120 for all.

/** The largest prime below 2 ** 26, so that every product is exact. */
const PRIME = 2 ** 26 - 5;
const POINTS = 12;
const LONGEST_UNCHANGED = 256;

let points: number[] | undefined;

/** Gives a short text as it is, and a hash of a long one. */
export function shortNameOf(text: string): string {
  if (text.length <= LONGEST_UNCHANGED) return text;
  points ??= [...crypto.getRandomValues(new Uint32Array(POINTS))]
    .map((random) => random % PRIME);
  return points.map((point) => {
    // Starting at 1 makes the length count too.
    let value = 1;
    for (let at = 0; at < text.length; at++) {
      value = (value * point + text.charCodeAt(at)) % PRIME;
    }
    return value;
  }).join();
}
