// `deno task simulate [--seed 1] [--count 10000]` plays seeds from `seed` on,
// until `count` transfers have been played, and reports the broken promises.
// `--store NAME` keeps to the seeds of one store, and `--commit HASH` tests
// that commit in place of the working tree. `--trace` plays the one seed, and
// prints all that happens in it.
import { parseArgs } from "../src/internal/std.ts";
import { fakeRuntime } from "../tests/simulation/runtime.js";
import { playSeed, storeOf, STORES } from "../tests/simulation/simulate.js";
import { loadSource } from "../tests/simulation/source.js";
import { Tally } from "../tests/simulation/tally.js";

function refuse(problem) {
  console.error(problem);
  Deno.exit(2);
}

const { seed: firstSeed = 1, count = 10_000, store, commit, trace } = parseArgs(
  Deno.args,
  {
    string: ["store", "commit"],
    boolean: ["trace"],
    unknown: (flag, name) =>
      ["seed", "count"].includes(name) || refuse(`Unknown argument ${flag}`),
  },
);
for (const [name, value] of Object.entries({ seed: firstSeed, count })) {
  if (Number.isInteger(value) && value >= 0) continue;
  refuse(`--${name} must be a whole number: got ${value}`);
}
if (store !== undefined && !STORES.includes(store)) {
  refuse(`--store must be one of ${STORES.join(", ")}: got ${store}`);
}

const source = await loadSource(commit);
const tally = new Tally();
const startedAt = performance.now();
const runtime = fakeRuntime();
let seed = firstSeed;
for (; trace ? tally.runs === 0 : tally.transfers < count; seed++) {
  if (store && storeOf(seed) !== store) continue;
  const result = await playSeed(source, seed, { runtime, keepsTrace: trace });
  if (trace) console.log(result.trace.join("\n"));
  tally.add(seed, result);
}
runtime[Symbol.dispose]();
const speed = tally.transfers / (performance.now() - startedAt) * 1000;
console.log(
  `${tally.transfers} transfers in ${tally.runs} runs (seeds ${firstSeed} to ` +
    `${seed - 1}), ${Math.round(speed)} transfers a second`,
);
console.log(tally.describe() || "No promise was broken");
if (tally.kinds.size > 0) Deno.exit(1);
