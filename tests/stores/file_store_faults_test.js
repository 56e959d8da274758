// Whichever file call fails, and whenever the store is closed, a FileStore
// keeps what it has acknowledged, leaks nothing, and can take the step again.
import { assert, assertEquals } from "@std/assert";
import { mock } from "node:test";
import { FileStore } from "../../mod.ts";
import { diskError, MemoryDisk } from "../simulation/memory_disk.js";
import { assertBytes, join, randomBytes } from "../support/bytes.js";
import { casesOf } from "../support/cases.js";
import { callerWith } from "../support/redis.js";

const PACKETS = [1, 2, 3].map((seed) => randomBytes(300, seed));
const ANSWER = [4, 5, 6].map((seed) => randomBytes(200, seed));
const KINDS = ["full", "descriptors", "io"];

/** Lets all work of the disk in memory come to an end. */
async function settle() {
  for (let turn = 0; turn < 50; turn++) await null;
}

/** Thrown in place of a step once the store has been closed. */
class Closed extends Error {}

/** Takes one transfer through a store, as an engine that repeats failed steps. */
class Driver {
  disk = new MemoryDisk();
  caller = callerWith("key");
  /** The copies of each packet that the store may hold, once it has taken one. */
  acknowledged = new Map();
  /** What the store counted after each step. */
  usages = [];
  isFailing = false;
  closing;
  /** The number of file calls so far, and the first at which a fault is new. */
  calls = 0;
  firstCall = 0;
  #intakes = 0;

  /** Says that another story has tried the faults in the steps up to here. */
  begin() {
    this.firstCall = this.calls;
  }

  /** Takes a step. If it fails, the disk works again, and so must the step. */
  async step(act, again = act) {
    if (this.closing) throw new Closed();
    let result;
    try {
      result = await act(this.store);
    } catch (error) {
      if (this.closing) throw new Closed();
      if (!this.isFailing) throw error;
      this.isFailing = false;
      result = await again(this.store);
    }
    this.isFailing = false;
    if (this.closing) throw new Closed();
    this.usages.push(await this.store.usage());
    return result;
  }

  /** Calls a method of the store as one step. */
  call(name, ...args) {
    return this.step((store) => store[name](this.caller, ...args));
  }

  async open() {
    await this.store?.close();
    this.store = undefined;
    await this.step(() => this.store = new FileStore({ dir: this.disk.root }));
  }

  /** Sends a packet. After a failure it asks first, as a client that resumes. */
  put(index, { bytes = PACKETS[index], count = 3, offset = index * 300 } = {}) {
    const { caller } = this;
    const send = async (store) => {
      const name = `00000000-0000-0000-0000-${1e11 + ++this.#intakes}`;
      const packet = { index, offset, count, head: "" };
      this.acknowledged.get(index)?.push(bytes);
      try {
        assertEquals(await store.admit(caller, name, packet), "admitted");
        assertEquals(
          await store.reserve(caller, name, bytes.length),
          "reserved",
        );
        await store.spill(caller, name, bytes.subarray(0, 100));
        const outcome = await store.commit(caller, name, bytes.subarray(100));
        this.acknowledged.set(index, [bytes]);
        return outcome;
      } catch (error) {
        await store.abandon(caller, name);
        throw error;
      }
    };
    return this.step(send, async (store) => {
      const { count: held, requestId } = await store.inspect(caller);
      return held === count
        ? store.seal(caller, "seal", { requestId, count })
        : send(store);
    });
  }

  async putAll() {
    for (const index of [0, 1]) await this.put(index);
    return await this.put(2);
  }

  async checkRequest(whole) {
    const chunks = await this.step((store) =>
      Array.fromAsync(store.readAll(this.caller, whole))
    );
    assertBytes(join(chunks), join(PACKETS));
  }

  async answer({ transfer }) {
    await this.call("append", transfer, ANSWER.slice(0, 1));
    await this.call("append", transfer, ANSWER.slice(1));
    await this.call("finish", transfer, { summary: "fine", failed: false });
  }

  async checkAnswer(packets = ANSWER) {
    for (const [index, bytes] of packets.entries()) {
      const { count, packet } = await this.call("read", index);
      assertEquals(count, packets.length);
      assertBytes(packet, bytes);
    }
  }
}

const STORIES = {
  async "a request that is read and answered"(driver) {
    const whole = await driver.putAll();
    await driver.checkRequest(whole);
    await driver.answer(whole);
    await driver.checkAnswer();
    await driver.open();
    await driver.checkAnswer();
    await driver.call("release");
  },

  async "a request that is taken over, repeated and run again"(driver) {
    const count = Infinity;
    await driver.put(0, { count, bytes: ANSWER[0] });
    await driver.put(2, { count });
    driver.begin();
    await driver.put(0, { count });
    driver.acknowledged.delete(2);
    await driver.call("takeOver", { trim: true });
    await driver.put(1, { count });
    await driver.open();
    await driver.put(2, { count });
    let { requestId } = await driver.call("takeOver", { trim: false });
    const seal = () => driver.call("seal", "seal", { requestId, count: 3 });
    requestId = await driver.call("reopen", (await seal()).transfer);
    await driver.checkRequest(await seal());
  },

  async "a run that fails"(driver) {
    const { caller } = driver;
    const whole = await driver.putAll();
    const { transfer } = whole;
    driver.begin();
    // A run gives up on each of these steps if it fails.
    const giveUp = () => {};
    await driver.step((s) => Array.fromAsync(s.takeAll(caller, whole)), giveUp);
    await driver.step((s) => s.append(caller, transfer, ANSWER), giveUp);
    await driver.call("finish", transfer, { summary: "lost", failed: true });
    await driver.open();
    await driver.checkAnswer([new Uint8Array()]);
    driver.usages.splice(0, driver.usages.length - 1);
  },

  async "a body that is moved"(driver) {
    for (const index of [0, 0, 1]) await driver.put(index);
    const whole = await driver.put(2);
    driver.begin();
    const path = `${driver.disk.root}/saved`;
    if (await driver.call("moveBody", whole, path, { keep: false })) {
      assertBytes(driver.disk.read(path), join(PACKETS));
    } else await driver.checkRequest(whole);
    await driver.answer(whole);
    driver.usages.splice(0, driver.usages.length - 1);
  },

  async "an answer that leaves a receipt"(driver) {
    const { caller } = driver;
    caller.leavesReceipt = true;
    await driver.answer(await driver.put(0, { count: 1 }));
    driver.begin();
    await driver.call("leaveReceipt", { text: "done", isWhole: true });
    const other = callerWith("other");
    other.limits.maxTransfers = 1;
    const packet = { index: 0, count: 1, head: "" };
    const name = crypto.randomUUID();
    await driver.step((store) => store.admit(other, name, packet));
    await driver.step((store) => store.abandon(other, name));
    await driver.open();
    await driver.call("takeOver", { trim: true });
    assertEquals(await driver.call("receipt"), "done");
  },

  async "a request whose replaced bytes must give way"(driver) {
    const [count, large] = [Infinity, new Uint8Array(80_000)];
    driver.caller.limits.maxStoredBytes = 200_000;
    await driver.put(0, { count, bytes: large });
    await driver.put(1, { count, offset: large.length });
    await driver.put(0, { count });
    await driver.put(2, { count });
    const { requestId } = await driver.call("inspect");
    driver.begin();
    await driver.put(3, { count, bytes: new Uint8Array(190_000) });
    await driver.checkRequest(
      await driver.call("seal", "seal", { requestId, count: 3 }),
    );
    driver.usages.length = 0;
  },
};

/** A new store must hold each packet that the old one acknowledged. */
async function checkKept({ store, caller, acknowledged }) {
  const held = await store.inspect(caller, { start: 0, end: 4 });
  if (held.state !== "receiving") return;
  const lengths = new Map(held.packets);
  for (const [index, copies] of acknowledged) {
    assert(copies.some(({ length }) => length === lengths.get(index)), index);
  }
}

/** Plays a story, and gives the driver. `strike` runs before each file call. */
async function play(story, strike) {
  const driver = new Driver();
  const { disk } = driver;
  const uninstall = disk.install();
  mock.timers.enable({ apis: ["Date", "setTimeout"], now: 1e12 });
  try {
    disk.beforeCall = (name) => strike(driver, driver.calls++, name);
    await driver.open().then(() => story(driver)).catch((error) => {
      if (!(error instanceof Closed)) throw error;
    });
    disk.beforeCall = undefined;
    if (driver.closing) {
      await driver.closing;
      const files = disk.list();
      await settle();
      assertEquals(disk.list(), files, "The closed store has written");
      assertEquals(disk.openFiles, 0);
      driver.store = new FileStore({ dir: disk.root });
      await checkKept(driver);
    }
    for (let round = 0; round < 3; round++) {
      mock.timers.tick(1e9);
      await settle();
    }
    assertEquals(await driver.store.usage(), { transfers: 0, bytes: 0 });
    const isLeft = (path) => !/(^saved|lock|marks|piecewise-v\d)$/.test(path);
    const paths = [...disk.folders(), ...disk.list().map(({ path }) => path)];
    assertEquals(paths.filter(isLeft), []);
    await driver.store.close();
    assertEquals(disk.openFiles, 0);
    return driver;
  } finally {
    mock.timers.reset();
    uninstall();
  }
}

const FAULTS = {
  "any one call fails": (at) => (driver, call) => {
    if (call !== at) return;
    driver.isFailing = true;
    throw diskError(KINDS[at % 3]);
  },
  "all calls fail from any one to the end of its step":
    (at) => (driver, call) => {
      if (call === at) driver.isFailing = true;
      if (driver.isFailing) throw diskError(KINDS[at % 3]);
    },
  "it is closed at any call": (at) => (driver, call) => {
    // No other code can run in the middle of a synchronous call.
    if (call === at) {
      queueMicrotask(() => driver.closing = driver.store?.close());
    }
  },
};

for (const [title, story] of Object.entries(STORIES)) {
  for (const [fault, strikeAt] of Object.entries(FAULTS)) {
    Deno.test(`FileStore carries ${title}, if ${fault}`, async () => {
      const { firstCall, calls, usages } = await play(story, () => {});
      const problems = [];
      const stride = 5 / casesOf(5);
      for (let at = calls - 1; at >= firstCall; at -= stride) {
        await play(story, strikeAt(at)).then((driver) => {
          if (!driver.closing) assertEquals(driver.usages, usages);
        }).catch((error) => problems.push(`Call ${at}: ${error.message}`));
      }
      assert(problems.length === 0, problems.join("\n"));
    });
  }
}
