// Single steps of RedisStore, called as the server calls them.
import { assert, assertEquals } from "@std/assert";
import { RedisStore } from "../../src/split/redis/mod.ts";
import { eventually } from "../support/harness.js";
import {
  callerWith,
  redisServer,
  startRun,
  storeAnswer,
} from "../support/redis.js";

const BYTE = new Uint8Array(1);

Deno.test("inspect follows a transfer, and keeps no lease alive", async () => {
  await using redis = await redisServer();
  await using store = new RedisStore({ url: redis.url, leaseMs: 1000 });
  const [a, b, c] = ["a", "b", "c"].map((key) => callerWith(key));
  assertEquals(await store.inspect(a), "unknownRequest");
  await store.admit(a, "upload", { index: 0, count: 2, head: "" });
  assertEquals(await store.inspect(a), { state: "receiving" });
  assertEquals(await store.inspect({ ...a, path: "/b" }), "unknownRequest");
  await storeAnswer(store, b, [BYTE]);
  assertEquals(await store.inspect(b), { state: "answered" });
  await store.release(b);
  assertEquals(await store.inspect(b), "unknownRequest");
  await startRun(store, c);
  assertEquals(await store.inspect(c), { state: "running" });
  await eventually(async () => await store.inspect(c) === "interrupted");
});

Deno.test("an answer that was read stays longer with keepsAnswer, unless room is needed", async () => {
  await using redis = await redisServer();
  await using store = new RedisStore({ url: redis.url });
  const caller = callerWith("a");
  await storeAnswer(store, caller, [BYTE]);
  const key = (await redis.keys()).find((key) => key.includes("answer:"));
  await store.read(caller, 0);
  assert(await redis.cli("TTL", key) <= 30);
  await store.read({ ...caller, keepsAnswer: true }, 0);
  assert(await redis.cli("TTL", key) > 250);
  const limits = { ...caller.limits, maxTransfers: 1 };
  await startRun(store, callerWith("b", { limits }));
  assertEquals(await store.inspect(caller), "unknownRequest");
});
