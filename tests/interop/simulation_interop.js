// The simulation on a real Redis. Its scripts read Redis's own clock, so these
// runs are on the real one, side by side. A seed gives the same plan again, but
// not the same trace. `SIMULATION_SEED` picks the first seed, and
// `SIMULATION_RUNS` their number.
import { assertEquals } from "@std/assert";
import { RedisStore } from "../../src/split/redis/mod.ts";
import { MemoryDisk } from "../simulation/memory_disk.js";
import { realRuntime } from "../simulation/runtime.js";
import { playSeed } from "../simulation/simulate.js";
import { loadSource } from "../simulation/source.js";
import { Tally } from "../simulation/tally.js";
import { redisServer } from "../support/redis.js";

const FIRST_SEED = Number(Deno.env.get("SIMULATION_SEED") ?? 1);
const RUNS = Number(Deno.env.get("SIMULATION_RUNS") ?? 40);
/** More would keep the event loop so busy that leases lapse. */
const RUNS_AT_ONCE = 40;
const START_SPACING_MS = 200;

Deno.test("the six promises hold on Redis under seeded faults", async () => {
  await using redis = await redisServer();
  const source = { ...await loadSource(), RedisStore, redis };
  using runtime = realRuntime();
  // Runs that overlap must share the disk on which their handlers save.
  const disk = new MemoryDisk();
  using undos = new DisposableStack();
  undos.defer(disk.install());
  const options = { store: "redis", runtime, disk, keepsTrace: true };

  const tally = new Tally();
  let firstTrace;
  let nextSeed = FIRST_SEED;
  await Promise.all(Array.from({ length: RUNS_AT_ONCE }, async (_, lane) => {
    await runtime.waitFor(() => false, lane * START_SPACING_MS);
    while (nextSeed < FIRST_SEED + RUNS) {
      const seed = nextSeed++;
      const result = await playSeed(source, seed, options);
      if (result.breaches.length > 0) firstTrace ??= result.trace;
      tally.add(seed, result);
    }
  }));
  if (firstTrace) console.log(firstTrace.join("\n"));
  console.log(`${tally.transfers} transfers in ${tally.runs} runs`);
  assertEquals(tally.describe(), "");
});
