// `deno task fuzz [--runs 200000] [--indexes 20000] [--schedules 10000] [--seed 1]`
// mutates `runs` multipart bodies and `indexes` zsync indexes, and plays `schedules`
// of faults against `download`. Given some of the counts, it does only those jobs.
import { existsSync } from "node:fs";
import { parseArgs } from "../src/internal/std.ts";
import { playSchedules } from "../tests/support/download_faults.js";
import { fuzzMultipart } from "./fuzz_multipart.js";
import { fuzzZsync } from "./fuzz_zsync.js";

const flags = parseArgs(Deno.args);
const COUNTS = { runs: 200_000, indexes: 20_000, schedules: 10_000 };
const { seed = 1, runs = 0, indexes = 0, schedules = 0 } =
  Object.keys(COUNTS).some((name) => name in flags)
    ? flags
    : { ...COUNTS, ...flags };

for (
  const [name, value] of Object.entries({ seed, runs, indexes, schedules })
) {
  if (Number.isInteger(value) && value >= 0) continue;
  console.error(`--${name} must be a whole number: got ${value}`);
  Deno.exit(2);
}

if (runs > 0) {
  console.log(`${runs} cases, no fault:`, await fuzzMultipart(seed, runs));
}
if (indexes > 0) {
  console.log(`${indexes} indexes, no fault:`, await fuzzZsync(seed, indexes));
}
if (schedules > 0) {
  // A RAM disk spares the syncs. Deno opens it only under --allow-all.
  const parent = existsSync("/dev/shm") ? "/dev/shm" : undefined;
  const { tally, violations } = await playSchedules(seed, schedules, parent);
  for (const { seed, error, plan } of violations) {
    console.error(`--seed ${seed} --schedules 1: ${error}\n  ${plan}`);
  }
  console.log(
    `${schedules} schedules, ${violations.length} broke a rule:`,
    Object.fromEntries(Object.entries(tally).sort()),
  );
  if (violations.length > 0) Deno.exit(1);
}
