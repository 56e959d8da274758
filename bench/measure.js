// Timing and reporting for all suites.
import { inProject } from "../tests/support/process.js";

export const MIB = 1024 * 1024;

/** The arguments with which Deno runs a script of this folder. */
export const script = (name, ...args) => [
  ...["run", "--allow-all", "--config", inProject("bench/deno.json")],
  inProject(`bench/${name}`),
  ...args.map(String),
];

export const median = (values) =>
  values.toSorted((a, b) => a - b)[values.length >> 1];

/**
 * Runs the contenders in turn, round after round, and gives each one's median
 * in milliseconds. A contender may return a function, which checks its result
 * outside the timing.
 */
export async function race(
  contenders,
  { rounds = 9, warmUps = 2, gc = true } = {},
) {
  const times = Object.keys(contenders).map((name) => [name, []]);
  for (let round = -warmUps; round < rounds; round++) {
    for (const [name, samples] of times) {
      // Nobody pays for the garbage of the contender before.
      if (gc) globalThis.gc();
      const start = performance.now();
      const check = await contenders[name]();
      if (round >= 0) samples.push(performance.now() - start);
      if (typeof check === "function") await check();
    }
  }
  return Object.fromEntries(times.map(([name, all]) => [name, median(all)]));
}

/** Prints a figure, with its target if it has one. */
export function report(label, value, { atMost, atLeast, detail = "" } = {}) {
  const missed = value > atMost || value < atLeast;
  const target = atMost ? `<= ${atMost}` : atLeast ? `>= ${atLeast}` : "";
  const verdict = target && `${target} ${missed ? "MISSED" : "met"}`;
  const figure = value.toFixed(2).padStart(8);
  console.log(`${label.padEnd(58)}${figure}  ${verdict.padEnd(15)}${detail}`);
}

export const milliseconds = (times) =>
  Object.entries(times).map(([name, ms]) => `${name} ${ms.toFixed(0)} ms`)
    .join(", ");

/** A process's resident memory now and at its peak, in bytes. Linux only. */
export function memoryOf(pid = "self") {
  const status = Deno.readTextFileSync(`/proc/${pid}/status`);
  const field = (name) => status.match(RegExp(`${name}:\\s*(\\d+)`))[1] * 1024;
  return { now: field("VmRSS"), peak: field("VmHWM") };
}
