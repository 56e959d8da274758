// RedisStore with its bytes in a bucket.
import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { SplitError, splitFetch } from "../../mod.ts";
import { RedisStore } from "../../src/split/redis/mod.ts";
import { S3Bodies } from "../../src/split/s3/mod.ts";
import { checkBodiesContract } from "../stores/bodies_contract.js";
import { storeContract } from "../stores/store_contract.js";
import { assertBytes, randomBytes } from "../support/bytes.js";
import { cephBucket } from "../support/ceph.js";
import { eventually, sleep } from "../support/harness.js";
import {
  assertAllExpire,
  callerWith,
  fleet,
  redisServer,
  startRun,
  storeAnswer,
} from "../support/redis.js";
import { fakeBucket, s3Error } from "../support/fake_bucket.js";
import { echo, KEY, splitServer } from "../support/split.js";

const K = `&splitKey=${KEY}`;
const MIB = 2 ** 20;

/** Gives `body` a store on a fresh Redis and bucket. */
const test = (name, body, leaseMs = 2000) =>
  Deno.test(`RedisStore with bodies ${name}`, async () => {
    await using redis = await redisServer();
    using bucket = fakeBucket();
    const errors = [];
    const onError = (error) => errors.push(error);
    await using store = new RedisStore({
      url: redis.url,
      bodies: bucket.bodies,
      leaseMs,
      onError,
    });
    await body({ store, redis, bucket, errors });
    await assertAllExpire(redis);
  });

storeContract((name, body) =>
  test(name, async ({ store, bucket }) => {
    await body(store);
    if ((await store.usage()).transfers > 0) return;
    await eventually(() => bucket.objects.size === 0);
  })
);

test("moves few objects, and keeps no bytes in Redis", async ({ store, redis, bucket }) => {
  let inRedis;
  using server = splitServer(async (request) => {
    inRedis = /used_memory_dataset:(\d+)/.exec(await redis.cli("INFO"))[1];
    return echo(request);
  }, { store });
  const body = randomBytes(20 * MIB);
  const reply = await splitFetch(server.url, {
    method: "POST",
    body,
    packetSize: body.length,
    keyed: true,
  });
  assertBytes(await reply.bytes(), body);
  assert(inRedis < 2 * MIB, `Redis held ${inRedis} bytes`);
  assertEquals(bucket.count("PUT"), 6);
  assert(
    bucket.count("GET") < 30,
    `${bucket.count("GET")} gets for 328 packets`,
  );
  await eventually(async () =>
    !(await redis.keys()).some((key) => /objects|puts|places/.test(key))
  );
  assertEquals([bucket.objects.size, bucket.count("DELETE")], [0, 6]);
});

test("makes no object for an empty packet", async ({ store, bucket }) => {
  using server = splitServer(echo, { store });
  assertEquals((await server.post("maxPackets=1")).packet, "");
  assertEquals(bucket.calls, []);
});

test("fetches a request ahead, but not all of it", async ({ store, bucket }) => {
  const caller = callerWith("a");
  let whole;
  for (let index = 0; index < 40; index++) {
    await store.admit(caller, `u${index}`, { index, count: 40, head: "" });
    whole = await store.commit(caller, `u${index}`, Uint8Array.of(index));
  }
  const parts = store.takeAll(caller, whole);
  assertEquals((await parts.next()).value[0], 0);
  await eventually(() => bucket.count("GET") > 8);
  assert(bucket.count("GET") < 20);
  assertEquals((await Array.fromAsync(parts)).map(([byte]) => byte - 1), [
    ...Array(39).keys(),
  ]);
});

test("deletes what is replaced, trimmed or abandoned, and nothing else", async ({ store, bucket }) => {
  const caller = callerWith("a");
  const admit = (name, index) =>
    store.admit(caller, name, { index, count: Infinity, head: "" });
  for (const [name, index] of [["replaced", 0], ["kept", 0], ["trimmed", 2]]) {
    await admit(name, index);
    await store.commit(caller, name, Uint8Array.of(1));
  }
  for (const name of ["abandoned", "shut-out"]) {
    await admit(name, 1);
    await store.spill(caller, name, new Uint8Array(8 * MIB));
  }
  await eventually(() => bucket.count("PUT") === 5);
  await store.abandon(caller, "abandoned");
  await store.takeOver(caller, { trim: true });
  assertEquals(
    await store.commit(caller, "shut-out", Uint8Array.of(1)),
    "unknownRequest",
  );
  await eventually(() => bucket.objects.size === 1);
  assertEquals([...bucket.objects.keys()], ["v2.replaced/kept/0"]);
});

test("deletes an object that lands after its transfer has ended", async ({ store, bucket }) => {
  const caller = callerWith("a");
  const gate = Promise.withResolvers();
  bucket.intercept = ({ method }) => method === "PUT" && gate.promise;
  const run = startRun(store, caller);
  await eventually(() => bucket.count("PUT") === 1);
  await store.release(caller);
  await eventually(() => bucket.count("DELETE") === 1);
  gate.resolve();
  assertEquals(await run, undefined);
  await eventually(() =>
    bucket.count("DELETE") === 2 && bucket.objects.size === 0
  );
});

test("reports deletes that fail once, and tries again", async ({ store, bucket, errors }) => {
  bucket.intercept = ({ method }) =>
    method === "DELETE" && s3Error(403, "AccessDenied");
  await storeAnswer(store, callerWith("a"), [new Uint8Array()]);
  await eventually(() => bucket.count("DELETE") > 1);
  bucket.intercept = undefined;
  await eventually(() => bucket.objects.size === 0);
  assertEquals(errors.length, 1);
  assertMatch(errors[0].message, /^DELETE .* 403 AccessDenied$/);
});

test("answers 503 while the bucket is full, and loses nothing", async ({ store, bucket }) => {
  using server = splitServer(echo, { store });
  const { id } = await server.post("maxPackets=2", "a");
  bucket.intercept = () => s3Error(403, "QuotaExceeded");
  const refused = await server.post(`requestId=${id}&packet=1`, "b");
  assertEquals([refused.code, refused.message], [
    503,
    "The server's store has no room",
  ]);
  bucket.intercept = undefined;
  assertEquals(
    (await server.post(`requestId=${id}&packet=1`, "b")).packet,
    "ab",
  );
});

test("keeps the lease while an answer's last object is put", async ({ store, bucket }) => {
  using server = splitServer(() => new Response("slow"), { store });
  bucket.intercept = ({ method }) => method === "PUT" && sleep(2500);
  assertEquals((await server.post("maxPackets=1")).packet, "slow");
});

for (
  const [fault, spoil] of Object.entries({
    changed: (objects, name) => objects.get(name).fill(63),
    shortened: (objects, name) =>
      objects.set(name, objects.get(name).subarray(0, -1)),
    missing: (objects, name) => objects.delete(name),
  })
) {
  test(`never delivers an object that is ${fault}`, async ({ store, bucket: { objects } }) => {
    const handler = async (request) => new Response(await request.text());
    using server = splitServer(handler, { store, responsePacketSize: 4 });
    const { id } = await server.post("maxPackets=2", "abcd");
    spoil(objects, [...objects.keys()][0]);
    assertEquals(
      (await server.post(`requestId=${id}&packet=1`, "e")).code,
      500,
    );
    const answer = await server.post(`maxPackets=1${K}`, "abcdefgh");
    spoil(objects, [...objects.keys()].find((name) => name.includes("answer")));
    assertEquals(
      (await server.get(
        `getResponse=true&responseId=${answer.id}&packet=1${K}`,
      )).code,
      503,
    );
    assertEquals(
      server.errors.map(({ message }) => /is (damaged|missing)$/.test(message)),
      [true, true],
    );
  });
}

Deno.test("S3Bodies keeps its contract on Ceph, which checks its signatures", async () => {
  const { options } = await cephBucket();
  await checkBodiesContract(new S3Bodies(options), { many: 1001 });
  const stranger = new S3Bodies({ ...options, secretAccessKey: "wrong" });
  await assertRejects(() => stranger.get("a"), Error, "SignatureDoesNotMatch");
});

Deno.test("three servers on Redis and Ceph survive the death of one, and leave no object", async () => {
  await using redis = await redisServer();
  const s3 = await cephBucket();
  await using balancer = await fleet(3, {
    url: redis.url,
    bodies: s3.options,
    leaseMs: 3000,
    timeoutMs: 10_000,
  });
  const hung = assertRejects(
    () =>
      splitFetch("http://fleet/hung", {
        method: "POST",
        body: "a",
        headers: { hang: "1" },
        keyed: true,
        fetch: balancer.fetch,
      }),
    SplitError,
    "was not run again",
  );
  await eventually(() => balancer.runs().length === 1);
  assertMatch((await s3.keys())[0], /^some prefix\/v2\./);
  let calls = 0;
  let killed;
  const fetch = (url, init) => {
    if (++calls === 30) killed = balancer.kill(balancer.servers[0]);
    return balancer.fetch(url, init);
  };
  const outcomes = await Promise.all(
    Array.from({ length: 12 }, async (_, seed) => {
      const body = randomBytes(seed === 0 ? 20 * MIB : 1_000_000 + seed, seed);
      const packetSize = seed === 0 ? 9 * MIB : 200_000;
      try {
        const reply = await splitFetch(`http://fleet/${seed}`, {
          method: "POST",
          body,
          packetSize,
          fetch,
        });
        assertBytes(await reply.bytes(), body);
        return "echoed";
      } catch (error) {
        assertMatch(error.message, /stopped before it answered/);
      }
    }),
  );
  await hung;
  assertEquals((await killed).signal, "SIGKILL");
  assert(outcomes.filter(Boolean).length > 8);
  const runs = balancer.runs();
  assertEquals(new Set(runs).size, runs.length, "a handler ran twice");
  await eventually(async () => (await s3.keys()).length === 0, 30_000);
});

Deno.test("a server that starts later collects what dead ones left", async () => {
  await using redis = await redisServer();
  using bucket = fakeBucket();
  const options = { url: redis.url, bodies: bucket.bodies, leaseMs: 1000 };
  {
    await using store = new RedisStore(options);
    using server = splitServer(echo, { store, idleTimeoutMs: 1000 });
    await server.post("maxPackets=2", "a");
  }
  await eventually(async () =>
    !(await redis.keys()).includes("piecewise:v1:records")
  );
  assertEquals(bucket.objects.size, 1);
  await using _idle = new RedisStore(options);
  await eventually(() => bucket.objects.size === 0);
});
