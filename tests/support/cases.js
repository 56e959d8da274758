// Keeps `deno task test` short. It plays a fifth of each long property test and
// leaves out the long tests. tests/interop/long_interop.js runs all in full.
let isFull = false;

/** The number of seeded cases to play, of a test that has `all`. */
export const casesOf = (all) => isFull ? all : Math.ceil(all / 5);

/** Defines a test that only the full run has. */
export function longTest(name, fn) {
  if (isFull) Deno.test(name, fn);
}

/** Call this before the tests are imported. */
export function runInFull() {
  isFull = true;
}
