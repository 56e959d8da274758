// The rules of a full store that depend on time, and those that must outlast a restart.
import { assertEquals } from "@std/assert";
import { mock } from "node:test";
import { FileStore, MemoryStore } from "../../mod.ts";
import { testWith } from "../support/harness.js";
import { tempDir } from "../support/process.js";
import { callerWith, storeAnswer } from "../support/redis.js";
import { quietContract, roomContract } from "./room_contract.js";

const BYTE = new Uint8Array(1);

/** A FileStore that is restarted before each step that no intake or run spans. */
function restartingStore() {
  const dir = tempDir();
  let store = new FileStore({ dir: dir.root });
  const open = new Set();
  const call = async (step, caller, name, ...rest) => {
    if (open.size === 0) {
      await store.close();
      store = new FileStore({ dir: dir.root });
    }
    const result = await store[step](caller, name, ...rest);
    if (result === "admitted") open.add(name);
    if (["commit", "abandon", "finish"].includes(step)) open.delete(name);
    if (result?.transfer) open.add(result.transfer);
    return result;
  };
  const dispose = async () => {
    await store.close();
    dir[Symbol.dispose]();
  };
  return new Proxy({}, {
    get: (_, step) =>
      step === Symbol.asyncDispose
        ? dispose
        : step === "takeAll" || typeof store[step] !== "function"
        ? undefined
        : (...args) => call(step, ...args),
  });
}

async function withClock(body) {
  mock.timers.enable({ apis: ["Date"], now: Date.now() });
  try {
    await body((ms) => mock.timers.tick(ms));
  } finally {
    mock.timers.reset();
  }
}

quietContract((name, body) =>
  testWith("net")(
    `MemoryStore ${name}`,
    () => withClock((pass) => body(new MemoryStore(), pass)),
  )
);

const test = (name, body) =>
  testWith("net", "read", "write")(
    `FileStore, between restarts, ${name}`,
    () =>
      withClock(async (pass) => {
        await using store = restartingStore();
        await body(store, pass);
      }),
  );

quietContract(test);
roomContract(test);

test("remembers which packets of an answer were read", async (store) => {
  const caller = callerWith(undefined);
  const id = await storeAnswer(store, caller, [BYTE, BYTE, BYTE]);
  for (const index of [2, 0, 0, 1]) {
    assertEquals((await store.read(caller, index, id)).count, 3);
  }
  assertEquals(await store.usage(), { transfers: 0, bytes: 0 });
});

test("keeps each deadline, and each marker's", async (store, pass) => {
  const [brief, kept] = [callerWith("a"), callerWith("b")];
  for (const caller of [brief, kept]) await storeAnswer(store, caller, [BYTE]);
  await store.read(brief, 0);
  await store.read({ ...kept, keepsAnswer: true }, 0);
  await store.read(kept, 0);
  const counts = [];
  for (const ms of [29_990, 20, 269_980, 20]) {
    pass(ms);
    counts.push((await store.usage()).transfers);
  }
  assertEquals(counts, [2, 1, 1, 0]);
  const packet = { index: 0, count: 1, head: "" };
  const admit = (caller) => store.admit(caller, crypto.randomUUID(), packet);
  pass(30_000);
  assertEquals([await admit(kept), await admit(brief)], [
    "unknownRequest",
    "admitted",
  ]);
});

test("drops answers in the order in which they were read", async (store) => {
  const limits = { ...callerWith().limits, maxTransfers: 4, ids: "sequential" };
  const callerOf = (key) => callerWith(key, { limits });
  for (const key of "abcd") await storeAnswer(store, callerOf(key), [BYTE]);
  for (const key of "cadb") await store.read(callerOf(key), 0);
  for (const [id, key] of [..."cadb"].entries()) {
    assertEquals(await storeAnswer(store, callerOf(`${id}`), [BYTE]), id);
    assertEquals(await store.inspect(callerOf(key)), "unknownRequest");
  }
});
