// RedisStore when its connection goes wrong, with a URL and with a user's client.
import { Socket } from "node:net";
import { createClient } from "@redis/client";
import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { RedisStore } from "../../src/split/redis/mod.ts";
import { eventually, sleep } from "../support/harness.js";
import { freePort } from "../support/net.js";
import {
  callerWith,
  redisServer,
  startRun,
  storeAnswer,
} from "../support/redis.js";
import { redisRelay } from "../support/redis_relay.js";
import { echo, KEY, splitServer } from "../support/split.js";

const MB = new Uint8Array(1_000_000);
const DONE = { summary: "{}", failed: false };
const times = (count, make) =>
  Promise.all(Array.from({ length: count }, (_, at) => make(at)));

/** A store on `url`, or on a `client` for it, which is closed with the store. */
async function open(source, url, options, clientOptions) {
  if (source === "url") return new RedisStore({ url, ...options });
  const client = createClient({ url, ...clientOptions }).on("error", () => {});
  const store = new RedisStore({ client: await client.connect(), ...options });
  return Object.assign(store, {
    client,
    [Symbol.asyncDispose]: () => store.close().then(() => client.destroy()),
  });
}

async function assertEchoes(server) {
  assertEquals((await server.post("maxPackets=1", "a")).packet, "a");
}

async function assertUnavailable(server, cause) {
  const { code, message } = await server.post("maxPackets=1", "a");
  assertEquals([code, message], [503, "The server's store is unavailable"]);
  assertMatch(server.errors.at(-1).message, cause);
}

/** Resolves once any socket is given `length` bytes or more in one write. */
function nextWriteOf(length) {
  const { write } = Socket.prototype;
  return new Promise((resolve) => {
    Socket.prototype.write = function (chunk, ...rest) {
      if (chunk.length >= length) {
        Socket.prototype.write = write;
        resolve();
      }
      return write.call(this, chunk, ...rest);
    };
  });
}

for (const source of ["url", "client"]) {
  Deno.test(`with a ${source}, a blocked event loop breaks no transaction`, async () => {
    await using redis = await redisServer();
    await using store = await open(source, redis.url, { timeoutMs: 20_000 });
    const caller = callerWith(undefined);
    await times(
      8,
      (at) => store.admit(caller, `${at}`, { index: 0, count: 2, head: "" }),
    );
    const body = new Uint8Array(16_000_000);
    // Each body fills the socket, so its EXEC is still unsent when the loop stops.
    Deno.kill(redis.pid, "SIGSTOP");
    const written = nextWriteOf(body.length);
    const commits = times(8, (at) => store.commit(caller, `${at}`, body));
    // An early failure must not end the test while Redis is stopped.
    await Promise.race([written, commits.catch(() => {})]);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5500);
    // Timers fire in order, so all that fell due meanwhile fire before this one.
    await sleep(1);
    Deno.kill(redis.pid, "SIGCONT");
    assert((await commits).every(Number.isInteger));
    using server = splitServer(echo, { store });
    await assertEchoes(server);
  });

  Deno.test(`with a ${source}, renewals pass the packets on a narrow link`, async () => {
    await using redis = await redisServer();
    using relay = await redisRelay(redis.port);
    await using direct = new RedisStore({ url: redis.url });
    await using store = await open(source, relay.url, { leaseMs: 2000 });
    const reader = callerWith("reader");
    const packets = Array(250).fill(MB.subarray(0, 64_000));
    const id = await storeAnswer(direct, reader, packets);
    relay.bytesPerSecond = 4_000_000;
    const slow = async () => {
      await times(16, (at) => startRun(store, callerWith(`${at}`), MB));
      await times(250, (at) => store.read(reader, at, id));
      return new Response("done");
    };
    using server = splitServer(slow, { store });
    const reply = await server.post(`maxPackets=1&splitKey=${KEY}`);
    assertEquals(reply.message ?? reply.packet, "done");
  });

  Deno.test(`with a ${source}, service goes on after a FAILOVER`, async () => {
    const sync = [
      "--repl-diskless-sync-delay",
      "0",
      "--repl-diskless-load",
      "swapdb",
    ];
    await using first = await redisServer(freePort(), ...sync);
    await using second = await redisServer(
      freePort(),
      ...sync,
      "--replicaof",
      "127.0.0.1",
      `${first.port}`,
    );
    const says = (pattern) =>
      eventually(async () =>
        pattern.test(await first.cli("INFO", "replication"))
      );
    await says(/state=online/);
    using relay = await redisRelay(first.port);
    await using store = await open(source, relay.url);
    using server = splitServer(echo, { store });
    const callers = ["a", "b", "c"].map((key) => callerWith(key));
    const runs = await times(3, (at) => startRun(store, callers[at]));
    const { id } = await server.post("maxPackets=2", "a");

    await first.cli("FAILOVER");
    await says(/role:slave[^]*no-failover/);
    await assertUnavailable(server, /READONLY/);
    relay.port = second.port;
    if (store.client) {
      await assertUnavailable(server, /Reconnect it to the primary/);
      store.client.destroy();
      await store.client.connect();
    }
    const appended = await times(
      3,
      (at) => store.append(callers[at], runs[at], [MB]),
    );
    assertEquals(appended, Array(3).fill("appended"));

    // And back, with the address moved before the next call: none of them fails.
    await eventually(async () => await second.cli("FAILOVER") === "OK");
    await eventually(async () =>
      /role:slave[^]*no-failover/.test(await second.cli("INFO", "replication"))
    );
    relay.port = first.port;
    store.client?.destroy();
    await store.client?.connect();
    const ids = await times(
      3,
      (at) => store.finish(callers[at], runs[at], DONE),
    );
    assert(ids.every(Number.isInteger));
    assertEquals(
      (await server.post(`requestId=${id}&packet=1`, "b")).packet,
      "ab",
    );
  });
}

Deno.test("a strange reply to any step is an error, and resets the connection", async () => {
  await using redis = await redisServer();
  using relay = await redisRelay(redis.port);
  await using store = new RedisStore({ url: relay.url });
  const caller = callerWith("a");
  const steps = [
    () => store.admit(caller, "u", { index: 0, count: 1, head: "" }),
    () => store.reserve(caller, "u", 1),
    () => store.take(caller, "t", 0),
    () => store.renew(caller, "t"),
    () => store.finish(caller, "t", DONE),
    () => store.read(caller, 0),
    () => store.release(caller),
    () => store.usage(),
    () => store.inspect(caller),
  ];
  for (const reply of ["+QUEUED\r\n", "$6\r\nsecret\r\n", "*1\r\n:1\r\n"]) {
    for (const step of steps) {
      await store.usage();
      const { connections } = relay;
      relay.forgedReply = reply;
      const { message } = await assertRejects(
        step,
        Error,
        "does not understand",
      );
      assert(!message.includes("secret"));
      await store.usage();
      assertEquals(relay.connections, connections + 1);
    }
  }
  using server = splitServer(echo, { store });
  relay.forgedReply = "+QUEUED\r\n";
  await assertUnavailable(server, /admit .* QUEUED/);
  await assertEchoes(server);
});

Deno.test("a strange reply to a transaction is an error", async () => {
  const caller = callerWith("a");
  for (const reply of ["QUEUED", null, [], [1, "OK"], [[7], [1, "{}"]]]) {
    const client = { isReady: true, sendCommand: () => Promise.resolve(["t"]) };
    await using store = new RedisStore({ client });
    await store.admit(caller, "u", { index: 0, count: 1, head: "" });
    client.sendCommand = () => Promise.resolve(reply);
    for (
      const step of [
        () => store.commit(caller, "u", MB),
        () => store.append(caller, "t", [MB]),
        () => store.read(caller, 0, 1),
      ]
    ) await assertRejects(step, Error, "does not understand");
  }
});

Deno.test("a user's client is taken out of a transaction that was left open", async () => {
  await using redis = await redisServer();
  await using store = await open("client", redis.url);
  using server = splitServer(echo, { store });
  await assertEchoes(server);
  await store.client.sendCommand(["MULTI"]);
  await assertUnavailable(server, /QUEUED/);
  await assertEchoes(server);
});

Deno.test("a user's client whose queue refuses an EXEC stays usable", async () => {
  await using redis = await redisServer();
  await using store = await open("client", redis.url, {}, {
    commandsQueueMaxLength: 20,
  });
  const pings = times(17, () => store.client.ping());
  await assertRejects(
    () => store.read(callerWith("a"), 0, 1),
    Error,
    "queue is full",
  );
  await pings;
  assertEquals(await store.client.ping(), "PONG");
});

Deno.test("close lets queued packets arrive", async () => {
  await using redis = await redisServer();
  const store = new RedisStore({ url: redis.url });
  const caller = callerWith(undefined);
  await times(
    8,
    (at) => store.admit(caller, `${at}`, { index: 0, count: 2, head: "" }),
  );
  const commits = times(8, (at) => store.commit(caller, `${at}`, MB));
  await store.close();
  assert((await commits).every(Number.isInteger));
});
