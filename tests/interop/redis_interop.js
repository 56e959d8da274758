import { createClient } from "@redis/client";
import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { createHash } from "node:crypto";
import { SplitError, splitFetch } from "../../mod.ts";
import { RedisStore } from "../../src/split/redis/mod.ts";
import { storeContract } from "../stores/store_contract.js";
import { assertBytes, randomBytes } from "../support/bytes.js";
import { startServe } from "../support/cli.js";
import { eventually, sleep } from "../support/harness.js";
import { freePort, serve } from "../support/net.js";
import { assertAllExpire, fleet, redisServer } from "../support/redis.js";
import { echo, KEY, splitServer } from "../support/split.js";

const K = `&splitKey=${KEY}`;

storeContract((name, body) =>
  Deno.test(`RedisStore ${name}`, async () => {
    await using redis = await redisServer();
    await using store = new RedisStore({ url: redis.url });
    await body(store);
    await assertAllExpire(redis);
  })
);

Deno.test("200 transfers over three servers survive the death of one", async () => {
  await using redis = await redisServer();
  await using balancer = await fleet(3, { url: redis.url, leaseMs: 3000 });
  let calls = 0;
  let killed;
  const fetch = (url, init) => {
    if (++calls === 1500) killed = balancer.kill(balancer.servers[0]);
    return balancer.fetch(url, init);
  };
  const outcomes = await Promise.all(
    Array.from({ length: 200 }, async (_, seed) => {
      const body = randomBytes(50_000 + seed * 1000, seed);
      const init = { method: "POST", body, packetSize: 16_000, fetch };
      try {
        const response = await splitFetch(`http://fleet/${seed}`, init);
        assertBytes(await response.bytes(), body);
        return "echoed";
      } catch (error) {
        assertMatch(error.message, /stopped before it answered/);
      }
    }),
  );
  assertEquals((await killed).signal, "SIGKILL");
  const echoed = outcomes.filter(Boolean).length;
  assert(echoed > 130, `only ${echoed} were echoed`);
  const runs = balancer.runs();
  assert(runs.length >= echoed);
  assertEquals(new Set(runs).size, runs.length, "a handler ran twice");
});

Deno.test("a transfer goes on wherever its server is killed between packets", async () => {
  await using redis = await redisServer();
  const body = randomBytes(30);
  // Three packets up, and then two more down.
  const options = { url: redis.url, responsePacketSize: 10 };
  await using balancer = await fleet(6, options);
  const servers = balancer.servers.values();
  const fetch = async (url, init) => {
    const server = servers.next().value;
    const response = await globalThis.fetch(
      url.replace("http://fleet", server.url),
      init,
    );
    const bytes = await response.bytes();
    await server.kill("SIGKILL");
    return new Response(bytes, response);
  };
  const init = { method: "POST", body, packetSize: 10, concurrency: 1, fetch };
  assertBytes(await (await splitFetch("http://fleet/", init)).bytes(), body);
});

Deno.test("a death in the handler is reported, and it is not run again", async () => {
  await using redis = await redisServer();
  await using balancer = await fleet(2, { url: redis.url, leaseMs: 1000 });
  const { fetch } = balancer;
  const init = { method: "POST", headers: { hang: "1" }, keyed: true, fetch };
  const reply = splitFetch("http://fleet/", init);
  await eventually(() => balancer.runs().length === 1);
  await balancer.kill(balancer.servers[0]);
  await assertRejects(() => reply, SplitError, "was not run again");
  assertEquals(balancer.runs().length, 1);
});

Deno.test("a slow handler keeps its lease", async () => {
  await using redis = await redisServer();
  await using store = new RedisStore({ url: redis.url, leaseMs: 1000 });
  const slow = (request) => sleep(1800).then(() => echo(request));
  using server = splitServer(slow, { store });
  assertEquals((await server.post("maxPackets=1", "a")).packet, "a");
});

Deno.test("limits are shared, and no key outlives the last server", async () => {
  await using redis = await redisServer();
  const limits = { maxTransfers: 3, idleTimeoutMs: 2500, ids: "sequential" };
  const options = { url: redis.url, prefix: "game:", leaseMs: 2000, ...limits };
  await using balancer = await fleet(2, options);
  const post = (query, headers) =>
    balancer.fetch(`http://fleet/?${query}`, {
      method: "POST",
      body: "a",
      headers,
    });
  post(`maxPackets=1${K}a`, { hang: "1" }).catch(() => {});
  await eventually(() => balancer.runs().length === 1);
  const statuses = [];
  for (const query of ["2", `1${K}b`, "2", "2"]) {
    const response = await post(`maxPackets=${query}`);
    statuses.push((await response.json()).status);
  }
  // The answer that was read makes room once.
  assertEquals(statuses, ["incomplete", "success", "incomplete", "error"]);
  const keys = await redis.keys();
  assert(keys.length > 5 && keys.every((key) => key.startsWith("game:v1:")));
  await Promise.all(balancer.servers.map(balancer.kill));
  await eventually(async () => (await redis.keys()).length === 0);
});

async function assertUnavailable(server) {
  const reply = await server.post(`maxPackets=1${K}down`, "a");
  assertEquals([reply.code, reply.http.get("retry-after")], [503, "1"]);
  const standalone = await fetch(server.url, { method: "POST", body: "b" });
  assertEquals(await standalone.text(), "b");
}

for (const source of ["url", "client"]) {
  Deno.test(`service with a ${source} resumes when Redis is back`, async () => {
    const port = freePort();
    const url = `redis://127.0.0.1:${port}`;
    const client = createClient({ url }).on("error", () => {});
    const connected = source === "client" && client.connect();
    await using store = new RedisStore(connected ? { client } : { url });
    using server = splitServer(echo, { store });
    for (const _ of ["at the start", "later"]) {
      await assertUnavailable(server);
      await using _redis = await redisServer(port);
      await eventually(async () =>
        (await server.post("maxPackets=1", "up")).packet === "up"
      );
    }
    await store.close();
    assertEquals(client.isOpen, source === "client");
    if (connected) client.destroy();
  });
}

Deno.test("a silent Redis gives 503, and a repeat runs the handler once", async () => {
  await using redis = await redisServer();
  await using store = new RedisStore({ url: redis.url, timeoutMs: 200 });
  // Redis freezes with the completing step unread, and takes it on waking.
  const commit = store.commit;
  store.commit = (...args) => {
    store.commit = commit;
    Deno.kill(redis.pid, "SIGSTOP");
    return store.commit(...args);
  };
  using server = splitServer(echo, { store });
  try {
    assertEquals((await server.post(`maxPackets=1${K}`, "a")).code, 503);
    await assertUnavailable(server);
  } finally {
    Deno.kill(redis.pid, "SIGCONT");
  }
  const before = server.runs;
  let reply;
  await eventually(async () =>
    (reply = await server.post(`maxPackets=1${K}`, "a")).code !== 503
  );
  assertEquals([reply.packet, server.runs - before], ["a", 1]);
});

Deno.test("a full Redis gives 503, and a wrong password too", async () => {
  await using redis = await redisServer(freePort(), "--requirepass", "right");
  const url = (password) => redis.url.replace("//", `//:${password}@`);
  await using stranger = new RedisStore({ url: url("wrong") });
  using refused = splitServer(echo, { store: stranger });
  await assertUnavailable(refused);
  assertMatch(refused.errors[0].message, /WRONGPASS/);

  await using store = new RedisStore({ url: url("right") });
  using server = splitServer(echo, { store });
  const { id } = await server.post("maxPackets=2", "a");
  const limit = (bytes) =>
    redis.cli("-a", "right", "CONFIG", "SET", "maxmemory", bytes);
  await limit("1");
  await assertUnavailable(server);
  await limit("0");
  assertEquals(
    (await server.post(`requestId=${id}&packet=1`, "b")).packet,
    "ab",
  );
  await eventually(server.isEmpty);
});

Deno.test("two gateways share transfers through --redis", async () => {
  await using redis = await redisServer();
  using upstream = serve(echo);
  const flags = ["--upstream", upstream.url, "--redis", redis.url];
  await using first = await startServe(...flags);
  await using second = await startServe(...flags);
  const post = async ({ url }, query, body) =>
    (await fetch(`${url}/?${query}`, { method: "POST", body })).json();
  const { id } = await post(first, "maxPackets=2", "a");
  assertEquals((await first.kill()).code, 0);
  assertEquals(
    (await post(second, `requestId=${id}&packet=1`, "b")).packet,
    "ab",
  );
});

// The keys are written out here as docs/redis.md describes them. Never edit them.
Deno.test("transfers stored in format 1 open whole", async () => {
  await using redis = await redisServer();
  const hash = (text) => createHash("sha256").update(text).digest("base64url");
  const scope = hash(JSON.stringify([null, null, "/"]));
  const deadline = Date.now() + 60_000;
  const common = {
    scope,
    keyed: false,
    idleMs: 60_000,
    endOfLife: deadline,
    deadline,
    held: 2000,
    uploads: {},
    count: "2",
    received: 1,
    requestBytes: 1,
    answerCost: 0,
    seen: 0,
  };
  const a = {
    ...common,
    name: "a",
    state: "receiving",
    requestId: "7",
    answered: 0,
  };
  const b = {
    ...common,
    name: "b",
    state: "answered",
    responseId: "8",
    answered: 1,
  };
  const head = '{"method":"POST","url":"http://x/","headers":[]}';
  const summary = '{"httpStatus":200,"headers":[],"binary":false}';
  for (
    const [command, key, ...args] of [
      ["HSET", "records", "a", JSON.stringify(a), "b", JSON.stringify(b)],
      ["ZADD", "deadlines", deadline, "a", deadline, "b"],
      ["HSET", "index", "requestId7", "a", "responseId8", "b"],
      ["HSET", "usage", "transfers", 2, "bytes", 4000],
      ["HSET", "request:a", "head", head, 0, "upload", "upload", "x"],
      ["HSET", `answer:${scope}:8`, "summary", summary, 0, "kept"],
    ]
  ) await redis.cli(command, `piecewise:v1:${key}`, ...args.map(String));

  await using store = new RedisStore({ url: redis.url });
  using server = splitServer(echo, { store });
  assertEquals((await server.post("requestId=7&packet=1", "y")).packet, "xy");
  assertEquals(
    (await server.get("getResponse=true&responseId=8")).packet,
    "kept",
  );
  assertEquals(await redis.keys(), []);
});
