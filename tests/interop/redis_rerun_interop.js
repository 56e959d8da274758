// Reopened requests in Redis: their leases, and older servers that meet them.
import { assertEquals } from "@std/assert";
import { RedisStore } from "../../src/split/redis/mod.ts";
import { sendPacket, sendWhole } from "../stores/rerun_contract.js";
import { text } from "../support/bytes.js";
import { eventually } from "../support/harness.js";
import {
  assertAllExpire,
  callerWith,
  redisServer,
  storeAnswer,
} from "../support/redis.js";
import { released } from "../support/released.js";
import { fakeBucket } from "../support/fake_bucket.js";

Deno.test("a reopened request outlasts its lease, and a lapsed run is not reopened", async () => {
  await using redis = await redisServer();
  using bucket = fakeBucket();
  const options = { url: redis.url, leaseMs: 1000, bodies: bucket.bodies };
  await using store = new RedisStore(options);
  const [kept, lapsed] = ["a", "b"].map((key) => callerWith(key));
  const { requestId, whole } = await sendWhole(store, kept);
  await store.reopen(kept, whole.transfer);
  const { transfer } = (await sendWhole(store, lapsed)).whole;
  await eventually(async () => await store.inspect(lapsed) === "interrupted");
  assertEquals(await store.reopen(lapsed, transfer), "interrupted");
  // The round that deletes the lapsed run's objects checks the kept ones too.
  await eventually(() => bucket.objects.size === 2);
  await store.seal(kept, "seal", { requestId, count: 2 });
  const chunks = await Array.fromAsync(store.readAll(kept, whole));
  assertEquals(chunks.map((chunk) => text(chunk)), ["ab", "cde"]);
  await eventually(async () => await store.inspect(kept) === "interrupted");
  await assertAllExpire(redis);
});

Deno.test("a released server runs a reopened request once, and obeys lifeMs", async () => {
  const before = await (await released()).load("src/split/redis/mod.ts");
  await using redis = await redisServer();
  await using store = new RedisStore({ url: redis.url });
  await using older = new before.RedisStore({ url: redis.url });
  const caller = callerWith("a");
  const { requestId, whole } = await sendWhole(store, caller);
  const repeat = () => sendPacket(older, caller, { index: 1, requestId }, "!");
  assertEquals(await repeat(), "whole");
  await store.reopen(caller, whole.transfer);
  assertEquals(await repeat(), { ...whole, bytes: 3 });
  assertEquals(await repeat(), "whole");
  assertEquals(text(await older.take(caller, whole.transfer, 0)), "ab");
  await older.finish(caller, whole.transfer, { summary: "", failed: true });
  await older.release(caller);
  assertEquals(await store.usage(), { transfers: 0, bytes: 0 });

  const failed = callerWith("b");
  await storeAnswer(store, failed, [new Uint8Array(1)]);
  await store.leaveReceipt(failed, { text: "", isWhole: false, lifeMs: 300 });
  await eventually(async () => !(await older.read(failed, 0)).packet);
  await assertAllExpire(redis);
});
