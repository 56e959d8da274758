// tests/interop/same_rules_interop.js plays more games, and adds Redis.
import { assertRejects } from "@std/assert";
import { MemoryStore } from "../../mod.ts";
import { testWith } from "../support/harness.js";
import { compareStores } from "../support/compare_stores.js";
import { restartingFileStore } from "../support/store_table.js";

const memory = () => ({ store: new MemoryStore() });

testWith("read", "write")(
  "FileStore, restarted at random, gives what MemoryStore gives",
  () =>
    compareStores({ memory, file: restartingFileStore }, {
      seed: 1,
      numRuns: 35,
    }),
);

Deno.test("a store's totals are compared unless it has none", async () => {
  const withoutTotals = () => ({
    store: Object.assign(new MemoryStore(), {
      usage: () => Promise.resolve({ transfers: 0, bytes: 0 }),
    }),
  });
  const stores = { memory, withoutTotals };
  const options = { seed: 1, numRuns: 35 };
  await compareStores(stores, { ...options, totals: false });
  await assertRejects(() => compareStores(stores, options), Error, "differ");
});
