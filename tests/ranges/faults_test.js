import { assert, assertEquals } from "@std/assert";
import { playSchedules } from "../support/download_faults.js";
import { testWith } from "../support/harness.js";

const test = testWith("read", "write");

test("under seeded faults, a download is exact, or fails clearly and resumes", async () => {
  const { tally, violations } = await playSchedules(1, 80);
  assertEquals(violations, []);
  assert(tally.exact >= 40, JSON.stringify(tally));
  assert(Object.keys(tally).some((outcome) => outcome.endsWith("resumed")));
});
