import { assertEquals } from "@std/assert";
import { mock } from "node:test";
import { MemoryStore, withSplitRequests } from "../../mod.ts";
import { inProject, succeed } from "../support/process.js";
import { echo, KEY } from "../support/split.js";
import { testWith } from "../support/harness.js";
import { storeContract } from "./store_contract.js";

storeContract((name, body) =>
  testWith("net")(`MemoryStore ${name}`, () => body(new MemoryStore()))
);

Deno.test("a keyed answer lingers for 30 s", async () => {
  mock.timers.enable({ apis: ["Date"], now: 0 });
  try {
    const handler = withSplitRequests(echo);
    const url = `http://127.0.0.1/?maxPackets=1&splitKey=${KEY}`;
    const statuses = [];
    for (const wait of [0, 29_000, 30_001]) {
      mock.timers.tick(wait);
      statuses.push((await handler(new Request(url))).status);
    }
    assertEquals(statuses, [200, 200, 400]);
  } finally {
    mock.timers.reset();
  }
});

testWith("run")("an open transfer lets the process exit", async () => {
  const { stdout } = await succeed(Deno.execPath(), ["run", "-"], {
    cwd: inProject(""),
    input: `import { withSplitRequests } from "./mod.ts";
      const handler = withSplitRequests(() => new Response());
      console.log((await handler(new Request("http://x/?maxPackets=2"))).status);`,
  });
  assertEquals(stdout, "200\n");
});

const LIMITS = {
  maxRequestBytes: 1e6,
  maxTransfers: 1,
  maxStoredBytes: 1e6,
  idleTimeoutMs: 60_000,
  maxLifetimeMs: 3_600_000,
  ids: "sequential",
};
const callerOf = (key) => ({ path: "/", key, limits: LIMITS });
const [ANN, BOB] = [callerOf("ann"), callerOf("bob")];
const EMPTY = { transfers: 0, bytes: 0 };

/** As on workerd: time passes, and no timer of an earlier call fires. */
const timerlessTest = (name, body) =>
  Deno.test(name, async () => {
    const { setTimeout } = globalThis;
    mock.timers.enable({ apis: ["Date"], now: 0 });
    globalThis.setTimeout = () => 0;
    globalThis.WebSocketPair = class {};
    try {
      await body(new MemoryStore(), (ms) => mock.timers.tick(ms));
    } finally {
      globalThis.setTimeout = setTimeout;
      delete globalThis.WebSocketPair;
      mock.timers.reset();
    }
  });

const admit = (store, caller, count = 1) =>
  store.admit(caller, caller.key, { index: 0, count, head: "" });

async function send(store, caller, count) {
  assertEquals(await admit(store, caller, count), "admitted");
  return await store.commit(caller, caller.key, new Uint8Array());
}

timerlessTest(
  "inspect follows a transfer, and does not prolong it",
  async (store, pass) => {
    assertEquals(await store.inspect(ANN), "unknownRequest");
    await admit(store, ANN);
    assertEquals((await store.inspect(ANN)).state, "receiving");
    await store.commit(ANN, "ann", new Uint8Array());
    assertEquals(await store.inspect(ANN), { state: "running" });
    await store.finish(ANN, "ann", { summary: "", failed: true });
    pass(59_000);
    assertEquals(await store.inspect(ANN), { state: "answered" });
    pass(1000);
    assertEquals(await store.inspect(ANN), "unknownRequest");
  },
);

timerlessTest(
  "keepsAnswer holds an answer until room is needed",
  async (store, pass) => {
    await send(store, ANN);
    await store.finish(ANN, "ann", { summary: "", failed: true });
    await store.read({ ...ANN, keepsAnswer: true }, 0);
    pass(59_000);
    assertEquals(await store.inspect(ANN), { state: "answered" });
    assertEquals(await admit(store, BOB), "admitted");
  },
);

timerlessTest(
  "transfers, intakes and markers expire on use",
  async (store, pass) => {
    await send(store, ANN, 2);
    assertEquals(await admit(store, BOB), "maxTransfers");
    pass(60_000);
    assertEquals(await admit(store, BOB), "admitted");
    await store.reserve(BOB, "bob", 5000);
    await store.release(BOB);
    assertEquals(await admit(store, BOB), "unknownRequest");
    pass(62_000);
    assertEquals(await store.usage(), EMPTY);
    assertEquals(await admit(store, BOB), "admitted");
  },
);

timerlessTest(
  "a run without a heartbeat is interrupted",
  async (store, pass) => {
    await send(store, ANN);
    for (let second = 0; second < 5; second++) {
      assertEquals(await store.read(ANN, 0), "running");
      pass(1000);
    }
    assertEquals(await store.read(ANN, 0), "interrupted");
    assertEquals(await store.inspect(ANN), "interrupted");
    assertEquals(await admit(store, ANN), "interrupted");
    assertEquals(
      await store.admit(ANN, "again", { index: 0, requestId: 0, head: "" }),
      "interrupted",
    );
    assertEquals(await store.usage(), EMPTY);
  },
);

timerlessTest(
  "a run that blocks the event loop is not",
  async (store, pass) => {
    await send(store, ANN);
    for (let block = 0; block < 10; block++) {
      pass(120_000);
      for (let call = 0; call < 20; call++) {
        assertEquals(await store.read(ANN, 0), "running");
      }
      assertEquals(await store.renew(ANN, "ann"), true);
    }
  },
);
