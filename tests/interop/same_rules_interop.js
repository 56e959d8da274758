// The rules in TypeScript and those in Lua must give the same results.
import { MemoryStore } from "../../mod.ts";
import { RedisStore } from "../../src/split/redis/mod.ts";
import { assertAllExpire, redisServer } from "../support/redis.js";
import { fakeBucket } from "../support/fake_bucket.js";
import { compareStores } from "../support/compare_stores.js";
import { restartingFileStore } from "../support/store_table.js";

Deno.test("every store gives the same results to the same random steps", async () => {
  await using redis = await redisServer();
  using bucket = fakeBucket();
  const inRedis = (bodies) => () => {
    const store = new RedisStore({
      url: redis.url,
      prefix: `${crypto.randomUUID()}:`,
      bodies,
      // The player sends no heartbeats.
      leaseMs: 600_000,
    });
    return { store, close: () => store.close() };
  };
  await compareStores({
    memory: () => ({ store: new MemoryStore() }),
    file: restartingFileStore,
    redis: inRedis(),
    "redis with bodies": inRedis(bucket.bodies),
  }, { seed: 2, numRuns: 200 });
  await assertAllExpire(redis);
});
