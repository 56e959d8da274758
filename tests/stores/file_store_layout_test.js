// A request in one file: offsets that cannot be trusted, the disk's use, and moving.
import { assert, assertEquals, assertRejects } from "@std/assert";
import fc from "fast-check";
import {
  FileStore,
  saveBody,
  splitFetch,
  withSplitRequests,
} from "../../mod.ts";
import { assertBytes, randomBytes } from "../support/bytes.js";
import { casesOf } from "../support/cases.js";
import { testWith } from "../support/harness.js";
import { tempDir } from "../support/process.js";
import { callerWith } from "../support/redis.js";

const test = testWith("net", "read", "write");

const walk = (dir) =>
  [...Deno.readDirSync(dir)].flatMap(({ name, isDirectory }) =>
    isDirectory ? walk(`${dir}/${name}`) : [`${dir}/${name}`]
  );
const joined = (chunks) => new Blob(chunks).bytes();

/** A store with one request of open count, driven step by step. */
function request(limits = {}) {
  const dir = tempDir();
  const caller = callerWith("key");
  Object.assign(caller.limits, limits);
  const self = {
    caller,
    store: new FileStore({ dir: dir.root }),
    target: dir.path("target"),
    bodyPath: () => walk(dir.root).find((path) => path.endsWith("/body")),
    diskBytes: () =>
      walk(dir.root).reduce((sum, path) => sum + Deno.statSync(path).size, 0),
    /** Writes half of a packet. Gives the ways to end it, unless it is refused. */
    async begin(index, bytes, offset) {
      const { store } = self;
      const name = crypto.randomUUID();
      const packet = { index, offset, count: Infinity, head: "" };
      assertEquals(await store.admit(caller, name, packet), "admitted");
      const abandon = () => store.abandon(caller, name);
      if (await store.reserve(caller, name, bytes.length) !== "reserved") {
        return await abandon();
      }
      const half = bytes.length >> 1;
      await store.spill(caller, name, bytes.subarray(0, half));
      const commit = () => store.commit(caller, name, bytes.subarray(half));
      return { abandon, commit, index, bytes };
    },
    put: async (...packet) => await (await self.begin(...packet))?.commit(),
    async seal(count) {
      const { requestId } = await self.store.inspect(caller);
      return await self.store.seal(caller, "seal", { requestId, count });
    },
    move: (whole, keep = false) =>
      self.store.moveBody(caller, whole, self.target, { keep }),
    async restart() {
      await self.store.close();
      self.store = new FileStore({ dir: dir.root });
    },
    async [Symbol.asyncDispose]() {
      await self.store.close();
      dir[Symbol.dispose]();
    },
  };
  return self;
}

test("any offsets, repeats, cuts, take-overs and restarts give the acknowledged bytes", async () => {
  const [COUNT, SIZE] = [5, 100];
  const often = (usual, rare) =>
    fc.oneof({ weight: 5, arbitrary: fc.constant(usual) }, {
      weight: 1,
      arbitrary: rare,
    });
  const step = fc.record({
    kind: fc.constantFrom(
      ...["begin", "begin", "begin", "commit", "commit", "commit"],
      ...["abandon", "takeOver", "restart"],
    ),
    index: fc.nat(COUNT - 1),
    length: often(SIZE, fc.nat(3 * SIZE)),
    shift: often(
      0,
      fc.oneof(
        fc.integer({ min: -3 * SIZE, max: 3 * SIZE }),
        fc.constantFrom(NaN, 0.5, 2 ** 40, 2 ** 60),
      ),
    ),
  });
  const outcomes = new Set();
  const play = async (steps) => {
    await using sent = request();
    let seed = 0;
    const held = [randomBytes(SIZE, ++seed)];
    await sent.put(0, held[0]);
    const open = [];
    for (const { kind, index, length, shift } of steps) {
      if (kind === "begin") {
        const bytes = randomBytes(length, ++seed);
        open.push(await sent.begin(index, bytes, index * SIZE + shift));
      } else if (kind === "takeOver") {
        await sent.store.takeOver(sent.caller, { trim: shift === 0 });
        const gap = held.findIndex((bytes) => !bytes);
        if (shift === 0 && gap >= 0) held.length = gap;
        for (const intake of open) intake.isShutOut = true;
      } else if (kind === "restart") {
        // An intake that ends after `close` leaves its bytes, as a kill does.
        await sent.restart();
        for (const intake of open.splice(0)) await intake.abandon();
      } else {
        await Promise.all(
          open.splice(index % 2, 2).filter((intake, at, all) => {
            const isTwin = at > 0 && all[0].index === intake.index;
            return !isTwin || !open.push(intake);
          }).map(async (intake) => {
            const isKept = typeof await intake[kind]() === "number";
            assertEquals(isKept, kind === "commit" && !intake.isShutOut);
            if (isKept) held[intake.index] = intake.bytes;
          }),
        );
      }
    }
    for (let index = 0; index < COUNT; index++) {
      if (held[index]) continue;
      held[index] = randomBytes(SIZE, ++seed);
      await sent.put(index, held[index], index * SIZE);
    }
    const [whole, body] = [await sent.seal(COUNT), await joined(held)];
    const read = async (step) =>
      joined(await Array.fromAsync(sent.store[step](sent.caller, whole)));
    assertBytes(await read("readAll"), body);
    const isMoved = await sent.move(whole);
    outcomes.add(isMoved);
    for (const late of open) await late.commit();
    assertBytes(
      isMoved ? Deno.readFileSync(sent.target) : await read("takeAll"),
      body,
    );
    await sent.store.release(sent.caller);
    assertEquals(await sent.store.usage(), { transfers: 0, bytes: 0 });
  };
  await fc.assert(
    fc.asyncProperty(fc.array(step, { maxLength: 24, size: "max" }), play),
    { seed: 19, numRuns: casesOf(200) },
  );
  assertEquals(outcomes.size, 2);
});

test("holes and replaced bytes take at most a sixteenth more than the limit", async () => {
  const limit = 4_000_000;
  await using sent = request({ maxStoredBytes: limit });
  const check = async () => {
    const { bytes } = await sent.store.usage();
    assert(sent.diskBytes() <= bytes + limit / 16 + 2000, `${bytes} counted`);
  };
  await sent.put(0, randomBytes(1));
  await sent.put(50, randomBytes(1), 1_900_000);
  await check();
  const large = randomBytes(400_000);
  for (const at of [1, 2, 3]) await sent.put(at, large, 1 + (at - 1) * 400_000);
  const cut = await sent.begin(4, large, 1_200_001);
  await sent.put(5, randomBytes(1), 1_400_001);
  await cut.abandon();
  for (const at of [1, 2, 3]) await sent.put(at, randomBytes(1));
  assertEquals(Deno.statSync(sent.bodyPath()).size, 1_400_002);
  await check();
  await sent.restart();
  await check();
});

test("a body is moved in spite of a repeat or a restart, but never damaged", async () => {
  const packets = [1, 2, 3].map((seed) => randomBytes(10_000, seed));
  const tear = (path) =>
    Deno.writeFileSync(path, Deno.readFileSync(path).fill(0, 0, 100));
  for (const event of ["repeat", "restart", "damage"]) {
    await using sent = request();
    for (const at of [2, 0, 1]) await sent.put(at, packets[at], at * 10_000);
    if (event === "repeat") await sent.put(1, packets[1], 10_000);
    if (event === "restart") await sent.restart();
    const whole = await sent.seal(3);
    if (event === "damage") tear(sent.bodyPath());
    assertEquals(await sent.move(whole, true), false);
    assertEquals(await sent.move(whole), event !== "damage");
    if (event !== "damage") {
      assertBytes(Deno.readFileSync(sent.target), await joined(packets));
    } else {
      const chunks = sent.store.takeAll(sent.caller, whole);
      await assertRejects(() => Array.fromAsync(chunks), Error, "damaged");
    }
  }
});

test("saveBody moves what splitFetch sends, and copies it under rerunOn", async () => {
  const body = randomBytes(300_000);
  for (const rerunOn of [undefined, [503]]) {
    for (const resumeKey of [undefined, "secret"]) {
      using dir = tempDir();
      await using store = new FileStore({ dir: dir.path("store") });
      const [target, plain] = [dir.path("target"), dir.path("plain")];
      let [runs, inode] = [0];
      const serve = withSplitRequests(async (request) => {
        const stored = walk(dir.root).find((path) => path.endsWith("/body"));
        inode = Deno.statSync(stored).ino;
        await saveBody(request, target);
        assert(request.bodyUsed);
        if (!rerunOn || runs++ > 0) return new Response("saved");
        Deno.writeTextFileSync(target, "changed in place");
        return new Response(null, { status: 503 });
      }, { store, rerunOn });
      const response = await splitFetch("http://127.0.0.1/", {
        method: "POST",
        body,
        packetSize: 40_000,
        resumeKey,
        fetch: (url, init) => serve(new Request(url, init)),
      });
      assertEquals(await response.text(), "saved");
      assertBytes(Deno.readFileSync(target), body);
      Deno.writeTextFileSync(plain, "");
      const { ino, mode, mtime } = Deno.statSync(target);
      assertEquals([ino === inode, mode], [
        !rerunOn,
        Deno.statSync(plain).mode,
      ]);
      assert(Deno.statSync(plain).mtime - mtime < 3000);
      assertEquals(dir.list().sort(), ["plain", "store", "target"]);
    }
  }
});

test("a file that is cut or removed while a packet is written is not moved", async () => {
  const { write } = Deno.FsFile.prototype;
  const SIZE = 50_000;
  for (
    const harm of [
      (path) => Deno.truncateSync(path, 0),
      (path) => Deno.truncateSync(path, SIZE / 2),
      (path) => Deno.removeSync(path),
    ]
  ) {
    await using sent = request();
    await sent.put(0, randomBytes(SIZE));
    const second = await sent.begin(1, randomBytes(SIZE), SIZE);
    Deno.FsFile.prototype.write = function (bytes) {
      Deno.FsFile.prototype.write = write;
      harm(sent.bodyPath());
      return write.call(this, bytes);
    };
    await second.commit();
    await sent.put(2, randomBytes(SIZE), 2 * SIZE);
    const whole = await sent.seal(3);
    assertEquals(await sent.move(whole), false);
    const chunks = sent.store.takeAll(sent.caller, whole);
    await assertRejects(() => Array.fromAsync(chunks), Error, "damaged");
  }
});
