// BucketStore follows the rules of the other stores, although no instance lasts.
import {
  compareWithMemory,
  forgetfulStore,
  MemoryBodies,
} from "../support/bucket.js";
import { testWith } from "../support/harness.js";
import { storeContract } from "./store_contract.js";

// With `refreshMs: 0`, other instances see the bytes of a packet as they arrive.
storeContract(
  (name, body) =>
    testWith("net")(`BucketStore ${name}`, async () => {
      using bodies = new MemoryBodies();
      await body(forgetfulStore({ bodies, refreshMs: 0 }));
    }),
  { totals: false },
);

Deno.test("BucketStore gives what MemoryStore gives, but for totals", () =>
  compareWithMemory({ seed: 1, numRuns: 35 }));
