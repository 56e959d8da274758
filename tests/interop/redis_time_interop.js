// RedisStore when much time passes, and when the server's timers are late.
import { createClient } from "@redis/client";
import { assertEquals } from "@std/assert";
import { RedisStore } from "../../src/split/redis/mod.ts";
import { HEARTBEAT_MS } from "../../src/stores/conventions.ts";
import { quietContract } from "../stores/room_contract.js";
import { assertOpensWhole, SAVED_AT } from "../stores/room_fixture.js";
import fixture from "../stores/room_redis_v1.json" with { type: "json" };
import {
  assertAllExpire,
  callerWith,
  redisServer,
  startRun,
} from "../support/redis.js";
import { KEY, splitServer } from "../support/split.js";

/** Gives `body` a store whose clock is `aheadMs` fast, `pass(ms)`, and the Redis. */
async function withClock(aheadMs, body, leaseMs = 3_600_000) {
  await using redis = await redisServer();
  const real = await createClient({ url: redis.url, RESP: 2 }).connect();
  // Redis's clock cannot be set, so the script is made to add to it.
  const sendCommand = ([name, ...args], options) => {
    if (name === "EVALSHA") args[0] = "0".repeat(40);
    if (name === "EVAL") {
      args[0] = args[0].replace("local now =", `$& ${aheadMs} +`);
    }
    return real.sendCommand([name, ...args], options);
  };
  try {
    const client = { isReady: true, sendCommand };
    await using store = new RedisStore({ client, leaseMs });
    await body(store, (ms) => aheadMs += ms, { redis, real });
  } finally {
    real.destroy();
  }
}

quietContract((name, body) =>
  Deno.test(`RedisStore ${name}`, () =>
    withClock(0, async (store, pass, { redis }) => {
      await body(store, pass);
      await assertAllExpire(redis);
    }))
);

Deno.test("a full store's keys of format 1 open whole", () =>
  withClock(SAVED_AT - Date.now(), async (store, pass, { real }) => {
    for (const command of fixture.commands) await real.sendCommand(command);
    await assertOpensWhole(store, fixture.urls, pass);
  }));

/** Keeps every timer that is set from now on waiting, until it is disposed of. */
function holdTimers() {
  const { setTimeout } = globalThis;
  let held = [];
  globalThis.setTimeout = (callback, ms) =>
    setTimeout(() => held ? held.push(callback) : callback(), ms);
  return {
    [Symbol.dispose]() {
      globalThis.setTimeout = setTimeout;
      const due = held;
      held = undefined;
      for (const callback of due) callback();
    },
  };
}

Deno.test("a handler outlasts its lease while timers wait and calls are served", async () => {
  await using redis = await redisServer();
  await using store = new RedisStore({ url: redis.url, leaseMs: 1000 });
  using server = splitServer(async () => {
    for (const end = Date.now() + 2500; Date.now() < end;) {
      await server.get(`getResponse=true&splitKey=other${KEY}`);
    }
    return new Response("done");
  }, { store });
  using _ = holdTimers();
  const reply = await server.post(`maxPackets=1&splitKey=${KEY}`);
  assertEquals(reply.message ?? reply.packet, "done");
});

// The test moves both clocks and fires the heartbeats, so real time does not matter.
Deno.test("a run that was given up loses its lease once timers fire again", () => {
  const leaseMs = 60_000;
  return withClock(0, async (store, pass) => {
    const caller = callerWith("a");
    const { setTimeout } = globalThis;
    const beats = [];
    let now = Math.ceil(performance.now());
    performance.now = () => now;
    globalThis.setTimeout = (callback, ms) => {
      if (ms !== HEARTBEAT_MS) return setTimeout(callback, ms);
      beats.push(callback);
      return setTimeout(() => {});
    };
    const outlastLease = async () => {
      let held;
      for (let quarter = 0; quarter < 6; quarter++) {
        pass(leaseMs / 4);
        now += leaseMs / 4;
        held = await store.inspect(caller);
      }
      return held;
    };
    try {
      await startRun(store, caller);
      assertEquals(await outlastLease(), { state: "running" });
      for (let beat = 0; beat < 10; beat++) beats.shift()?.();
      assertEquals(await outlastLease(), "interrupted");
    } finally {
      globalThis.setTimeout = setTimeout;
      delete performance.now;
    }
  }, leaseMs);
});

Deno.test("slow turns of the event loop are not taken for a silent Redis", async () => {
  await using redis = await redisServer();
  await using store = new RedisStore({ url: redis.url, timeoutMs: 40 });
  const cell = new Int32Array(new SharedArrayBuffer(4));
  const busy = setInterval(() => Atomics.wait(cell, 0, 0, 30), 0);
  try {
    const body = new Uint8Array(64_000_000);
    assertEquals(typeof await startRun(store, callerWith("a"), body), "string");
  } finally {
    clearInterval(busy);
  }
});
