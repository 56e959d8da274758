// Single steps of RedisStore, called as the server calls them.
import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { splitFetch } from "../../mod.ts";
import { RedisStore } from "../../src/split/redis/mod.ts";
import { eventually } from "../support/harness.js";
import { freePort } from "../support/net.js";
import { inProject, tempDir } from "../support/process.js";
import {
  assertAllExpire,
  callerWith,
  redisServer,
  startRun,
  storeAnswer,
} from "../support/redis.js";
import { released } from "../support/released.js";
import { echo, splitServer } from "../support/split.js";

const BYTE = new Uint8Array(1);

Deno.test("inspect follows a transfer, and keeps no lease alive", async () => {
  await using redis = await redisServer();
  await using store = new RedisStore({ url: redis.url, leaseMs: 1000 });
  const [a, b, c] = ["a", "b", "c"].map((key) => callerWith(key));
  assertEquals(await store.inspect(a), "unknownRequest");
  await store.admit(a, "upload", { index: 0, count: 2, head: "" });
  assertEquals((await store.inspect(a)).state, "receiving");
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

Deno.test("reads made at once share steps, and each gets its own packet", async () => {
  await using redis = await redisServer();
  await using store = new RedisStore({ url: redis.url });
  const [a, b] = [callerWith("a"), callerWith("b")];
  const packets = Array.from({ length: 62 }, (_, at) => Uint8Array.of(at));
  const id = await storeAnswer(store, a, packets);
  await redis.cli("CONFIG", "RESETSTAT");
  const [past, foreign, ...found] = await Promise.all([
    store.read(a, 62, id),
    store.read(b, 0, id),
    ...[...packets.keys(), 5].map((index) => store.read(a, index, id)),
  ]);
  assertEquals([past, foreign], ["badIndex", "unknownResponse"]);
  assertEquals(found.map(({ packet }) => packet[0]), [...packets.keys(), 5]);
  assertMatch(await redis.cli("INFO", "commandstats"), /evalsha:calls=5,/);
  assertEquals(await redis.cli("ZCARD", "piecewise:v1:spare"), "1");
});

// docs/deployment.md gives this rule.
const [ACL] = Deno.readTextFileSync(inProject("docs/deployment.md"))
  .match(/^ACL SETUSER .*/m);

async function assertServes(options) {
  await using store = new RedisStore(options);
  using server = splitServer(echo, {
    store,
    ids: "sequential",
    responsePacketSize: 16,
  });
  const body = "a".repeat(100);
  const reply = await splitFetch(server.url, {
    method: "POST",
    body,
    packetSize: 16,
    retries: 0,
  });
  assertEquals(await reply.text(), body);
  await eventually(server.isEmpty);
}

Deno.test("the documented ACL is enough, and TIME is needed", async () => {
  await using redis = await redisServer();
  await redis.cli(...ACL.split(" "));
  const url = redis.url.replace("//", "//app:password@");
  await assertServes({ url });
  await assertServes({ url: `${url}/1` });
  await redis.cli("ACL", "SETUSER", "app", "-time");
  await using store = new RedisStore({ url });
  await assertRejects(() => store.usage(), Error, "can't run this command");
});

Deno.test("a prefix in braces works on a Cluster of one node", async () => {
  using dir = tempDir();
  await using redis = await redisServer(
    freePort(),
    "--dir",
    dir.root,
    "--cluster-enabled",
    "yes",
    "--cluster-port",
    `${freePort()}`,
  );
  await redis.cli("CLUSTER", "ADDSLOTSRANGE", "0", "16383");
  await eventually(async () =>
    /state:ok/.test(await redis.cli("CLUSTER", "INFO"))
  );
  await assertServes({ url: redis.url, prefix: "{piecewise}:" });
});

Deno.test("a take-over without a gap costs the same for any number of packets", async () => {
  await using redis = await redisServer();
  await using store = new RedisStore({ url: redis.url });
  const caller = callerWith("a");
  const stats = [];
  for (let index = 0; index < 100; index++) {
    await store.admit(caller, `u${index}`, {
      index,
      count: Infinity,
      head: "",
    });
    await store.commit(caller, `u${index}`, BYTE);
    const isMeasured = index === 1 || index === 99;
    if (isMeasured) await redis.cli("CONFIG", "RESETSTAT");
    await store.takeOver(caller, { trim: true });
    if (isMeasured) stats.push(await redis.cli("INFO", "commandstats"));
  }
  const [early, late] = stats.map((text) =>
    text.match(/\w+:calls=\d+/g).sort()
  );
  assertEquals(late, early);
  assert(!stats[1].includes("hkeys"));
});

Deno.test("a seal whose reply was lost can be repeated", async () => {
  await using redis = await redisServer();
  await using store = new RedisStore({ url: redis.url });
  const caller = callerWith("a");
  await store.admit(caller, "u", { index: 0, count: Infinity, head: "" });
  const request = {
    requestId: await store.commit(caller, "u", BYTE),
    count: 1,
  };
  const whole = await store.seal(caller, "lost", request);
  assertEquals(await store.seal(caller, "early", request), "whole");
  await store.abandon(caller, "lost");
  assertEquals(await store.seal(caller, "repeat", request), whole);
});

Deno.test("a waiting request that an older version has gone on with is not dropped", async () => {
  const before = await (await released()).load("src/split/redis/mod.ts");
  await using redis = await redisServer();
  await using store = new RedisStore({ url: redis.url });
  await using older = new before.RedisStore({ url: redis.url });
  const limits = { ...callerWith().limits, maxStoredBytes: 100_000 };
  const [a, b] = ["a", "b"].map((key) => callerWith(key, { limits }));
  const send = async (through, caller, index, bytes) => {
    const name = crypto.randomUUID();
    await through.admit(caller, name, { index, count: 3, head: "" });
    const outcome = await through.reserve(caller, name, bytes);
    if (outcome !== "reserved") await through.abandon(caller, name);
    else await through.commit(caller, name, new Uint8Array(bytes));
    return outcome;
  };
  await send(store, a, 0, 50_000);
  await send(store, b, 0, 40_000);
  assertEquals(await send(store, b, 1, 20_000), "maxStoredBytes");
  // The older server's use shows only as a later deadline, so Redis's clock must move.
  const redisMs = async () => {
    const [seconds, micros] = (await redis.cli("TIME")).split("\n");
    return seconds * 1000 + Math.floor(micros / 1000);
  };
  const refusedAt = await redisMs();
  await eventually(async () => await redisMs() > refusedAt);
  assertEquals(await send(older, b, 1, 1000), "reserved");
  assertEquals(await send(store, a, 1, 20_000), "maxStoredBytes");
  assertEquals((await store.inspect(b)).bytes, 41_000);
  for (const caller of [a, b]) await older.release(caller);
  assertEquals(await store.usage(), { transfers: 0, bytes: 0 });
  await assertAllExpire(redis);
});
