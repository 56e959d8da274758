// What the server must do with any store. Each store's tests run it.
import {
  assert,
  assertEquals,
  assertMatch,
  assertNotEquals,
} from "@std/assert";
import { splitFetch } from "../../mod.ts";
import { assertBytes, compress, randomBytes } from "../support/bytes.js";
import { echo, KEY, splitServer, stalledPacket } from "../support/split.js";
import { eventually, sleep } from "../support/harness.js";
import { promisesContract } from "./promises_contract.js";
import { rerunContract } from "./rerun_contract.js";
import { resumeContract } from "./resume_contract.js";
import { roomContract } from "./room_contract.js";

const K = `&splitKey=${KEY}`;
const owner = (request) => request.headers.get("user");
const kb = (count) => new Uint8Array(count * 1000).fill(65);

function assertError(reply, code, message) {
  assertEquals([reply.code, reply.status], [code, "error"], reply.json);
  if (typeof message === "string") assertEquals(reply.message, message);
  else assertMatch(reply.message, message);
}

/** Resolves when `store` next tells a reader that the handler still runs. */
function nextReadOfRunning(store) {
  const { promise, resolve } = Promise.withResolvers();
  const read = store.read.bind(store);
  store.read = async (...args) => {
    const reading = await read(...args);
    if (reading === "running") resolve();
    return reading;
  };
  return promise;
}

const needsTotals = (options) =>
  options.ids === "sequential" ||
  Object.keys(options).some((name) =>
    /^max(Transfers|Stored|Owner)/.test(name)
  );

/**
 * `define(name, body)` registers a test, and gives `body` an empty store.
 * `totals: false` leaves out the tests whose options such a store refuses.
 */
export function storeContract(define, { totals = true } = {}) {
  const test = (name, options, body) =>
    (totals || !needsTotals(options)) && define(name, async (store) => {
      const gate = Promise.withResolvers();
      const { handler = echo, gated, ...rest } = options;
      using server = splitServer(async (request) => {
        server.signal = request.signal;
        if (gated) await gate.promise;
        return handler(request);
      }, { store, ...rest });
      await body(Object.assign(server, {
        open: gate.resolve,
        nextReadOfRunning: () => nextReadOfRunning(store),
      }));
    });
  const short = { responsePacketSize: 4 };
  const sequential = { ...short, ids: "sequential" };

  test(
    "speaks the plain protocol byte for byte",
    sequential,
    async (server) => {
      const incomplete = '{"status":"incomplete","id":0}';
      const success = (index, packet) =>
        `{"status":"success","id":0,"currentPacket":${index},"maxPackets":5,"packet":"${packet}"}`;
      const first = await server.post("packet=0&maxPackets=3", "Test1 ");
      assertEquals(first.json, incomplete);
      assertEquals(first.http.get("content-type"), "application/json");
      assertEquals(first.http.get("cache-control"), "no-store");
      const second = await server.post("requestId=0&packet=1", "Test2 ");
      assertEquals(second.json, incomplete);
      const last = await server.post("requestId=0&packet=2", "Test3");
      assertEquals(last.json, success(0, "Test"));
      assertEquals((await server.get("getResponse=true")).json, last.json);
      for (const index of [4, 2, 1, 3]) {
        const reply = await server.get(`getResponse=true&packet=${index}`);
        const packet = ["Test", "1 Te", "st2 ", "Test", "3"][index];
        assertEquals(reply.json, success(index, packet));
      }
      assertEquals(
        (await server.get("getResponse=true")).json,
        '{"status":"error","message":"Response index invalid"}',
      );
      assert(await server.isEmpty());
    },
  );

  test("gives the lowest free sequential ids", sequential, async (server) => {
    const open = async () => (await server.post("maxPackets=2", "abcde")).id;
    assertEquals([await open(), await open(), await open()], [0, 1, 2]);
    assertEquals((await server.post("requestId=1&packet=1")).id, 0);
    assertEquals((await server.post("requestId=2&packet=1")).id, 1);
    assertEquals([await open(), await open(), await open()], [1, 2, 3]);
    await server.get("getResponse=true&responseId=0&packet=1");
    assertEquals((await server.post("requestId=3&packet=1")).id, 0);
  });

  test("gives random ids that Lua prints whole", {}, async (server) => {
    const ids = [];
    while (ids.length < 20) ids.push((await server.post("maxPackets=2")).id);
    assertEquals(new Set(ids).size, 20);
    assert(ids.every((id) => Number.isInteger(id) && id >= 0 && id < 1e14));
    assert(ids.some((id) => id > 1e13));
  });

  test("takes packets in any order, and replaces", {}, async (server) => {
    const { id } = await server.post("maxPackets=3&packet=2", "c");
    await server.post(`requestId=${id}&packet=0`, "stale");
    await server.post(`requestId=${id}&packet=0&maxPackets=3`, "a");
    const last = await server.post(`requestId=${id}&packet=1`, "b");
    assertEquals(last.packet, "abc");
  });

  test("runs the handler once when last packets race", {}, async (server) => {
    const { id } = await server.post("maxPackets=2", "a");
    const replies = await Promise.all(
      Array.from(
        { length: 20 },
        () => server.post(`requestId=${id}&packet=1`, "b"),
      ),
    );
    assertEquals(replies.filter(({ packet }) => packet === "ab").length, 1);
    assertEquals(server.runs, 1);
    assert(await server.isEmpty());
  });

  test("refuses bad references", short, async (server) => {
    const { id } = await server.post("maxPackets=2", "a");
    const answer = await server.post("maxPackets=1", "two packets");
    for (
      const [query, message] of [
        ["requestId=7&packet=0", "Request index invalid"],
        ["requestId=-1&packet=0", "Request index invalid"],
        [`requestId=${"9".repeat(400)}&packet=0`, "Request index invalid"],
        [`/other?requestId=${id}&packet=1`, "Request index invalid"],
        [`requestId=${id}&packet=1${K}`, "Request index invalid"],
        [`requestId=${id}&packet=2`, "Packet index invalid"],
        [`requestId=${id}&packet=-1`, "Packet index invalid"],
        ["maxPackets=2&packet=2", "Packet index invalid"],
        [`requestId=${id}&packet=1&maxPackets=3`, /maxPackets/],
        ["getResponse=true&responseId=1", "Response index invalid"],
        [
          `/other?getResponse=true&responseId=${answer.id}`,
          "Response index invalid",
        ],
        [
          `getResponse=true&responseId=${answer.id}&packet=3`,
          "Packet index invalid",
        ],
        [
          `getResponse=true&responseId=${answer.id}&packet=-1`,
          "Packet index invalid",
        ],
        [
          `getResponse=true&responseId=${answer.id}&packet=${"9".repeat(400)}`,
          "Packet index invalid",
        ],
      ]
    ) assertError(await server.post(query), 400, message);
    assertEquals(
      (await server.post(`requestId=${id}&packet=1`, "b")).packet,
      "ab",
    );
  });

  test("hides transfers from other owners", { ...short, owner }, async (
    server,
  ) => {
    const [ann, bob] = [{ user: "ann" }, { user: "bob" }];
    const { id } = await server.post("maxPackets=2", "secret", ann);
    const intrusion = await server.post(`requestId=${id}&packet=1`, "", bob);
    assertError(intrusion, 400, "Request index invalid");
    const answer = await server.post(`requestId=${id}&packet=1`, "", ann);
    const second = `getResponse=true&responseId=${answer.id}&packet=1`;
    const theft = await server.get(second, bob);
    assertError(theft, 400, "Response index invalid");
    const own = await server.get(second, ann);
    assertEquals(own.packet, "et");
  });

  test("forgets a packet that breaks off", {}, async (server) => {
    using first = await stalledPacket(server, "maxPackets=1", 5000);
    await eventually(async () => (await server.usage()).bytes > 5000);
    first.close();
    await eventually(server.isEmpty);

    const { id } = await server.post("maxPackets=2", "a");
    const before = (await server.usage()).bytes;
    using later = await stalledPacket(server, `requestId=${id}&packet=1`, 5000);
    await eventually(async () => (await server.usage()).bytes > before + 5000);
    later.close();
    await eventually(async () => (await server.usage()).bytes === before);
    const last = await server.post(`requestId=${id}&packet=1`, "b");
    assertEquals([last.packet, server.runs], ["ab", 1]);
  });

  test("enforces maxRequestBytes as bytes arrive", {
    maxRequestBytes: 10_000,
  }, async (server) => {
    for (const [sent, length] of [[0, 10_001], [10_001, "chunked"]]) {
      using socket = await stalledPacket(server, "maxPackets=2", sent, length);
      assertMatch(await socket.readUntil(/}/), /413[^]*maxRequestBytes/);
    }
    const bomb = await compress(new Uint8Array(20_000_000));
    const gzip = { "content-encoding": "gzip" };
    assertError(await server.post("maxPackets=1", bomb, gzip), 413, /maxReq/);

    const { id } = await server.post("maxPackets=3", kb(4));
    const query = `requestId=${id}&packet=`;
    using socket = await stalledPacket(server, query + 1, 4000);
    await eventually(async () => (await server.usage()).bytes > 9000);
    assertError(await server.post(query + 2, kb(4)), 413, /maxRequestBytes/);
    socket.close();
    await eventually(server.isEmpty);
    assertEquals(server.runs, 0);
  });

  test("counts a replaced packet once", { maxRequestBytes: 10_000 }, async (
    server,
  ) => {
    const { id } = await server.post("maxPackets=2", kb(9));
    await server.post(`requestId=${id}&packet=0`, kb(9));
    const last = await server.post(`requestId=${id}&packet=1`, kb(1));
    assertEquals(last.packet.length, 10_000);
  });

  test("answers 503 when full, and evicts nobody", { maxTransfers: 2 }, async (
    server,
  ) => {
    const { id } = await server.post("maxPackets=2", "a");
    await server.post("maxPackets=2");
    const full = await server.post("maxPackets=2");
    assertError(full, 503, /maxTransfers is 2/);
    assertEquals(full.http.get("retry-after"), "1");
    assertEquals((await server.post(`requestId=${id}&packet=1`)).packet, "a");
    assertEquals((await server.post("maxPackets=2")).status, "incomplete");
  });

  test("counts arriving bytes, even after a release", {
    maxStoredBytes: 100_000,
  }, async (server) => {
    using socket = await stalledPacket(server, `maxPackets=2${K}`, 60_000);
    await eventually(async () => (await server.usage()).bytes > 60_000);
    await server.get(`release=true${K}`);
    assertError(await server.post("maxPackets=2", kb(60)), 503, /maxStored/);
    socket.close();
    await eventually(server.isEmpty);
    assertEquals((await server.post("maxPackets=2", kb(60))).code, 200);
  });

  test("counts bookkeeping for empty packets", { maxStoredBytes: 5000 }, async (
    server,
  ) => {
    let reply = await server.post("maxPackets=100");
    for (let index = 1; index < 50 && reply.code === 200; index++) {
      reply = await server.post(`requestId=${reply.id}&packet=${index}`);
    }
    assertError(reply, 503, /maxStoredBytes/);
  });

  test("gives an owner half of the totals", {
    owner,
    maxTransfers: 4,
    maxStoredBytes: 100_000,
  }, async (server) => {
    const open = (user, size) =>
      server.post("maxPackets=2", kb(size), { user });
    await open("ann", 30);
    assertError(await open("ann", 30), 503, /maxOwnerBytes is 50000/);
    await open("ann", 1);
    assertError(await open("ann", 1), 503, /maxOwnerTransfers is 2/);
    assertEquals((await open("bob", 30)).code, 200);
  });

  const endless = () =>
    new Response(new ReadableStream({ pull: (out) => out.enqueue(kb(50)) }));
  for (
    const [limit, code] of [["maxResponseBytes", 413], ["maxStoredBytes", 507]]
  ) {
    test(`ends an endless answer at ${limit}`, {
      handler: endless,
      [limit]: 500_000,
    }, async (server) => {
      assertError(await server.post("maxPackets=1"), code, RegExp(limit));
      assert(await server.isEmpty());
    });
  }

  test("drops idle requests, answers and stalled packets", {
    ...short,
    idleTimeoutMs: 300,
  }, async (server) => {
    const { id } = await server.post("maxPackets=2", "a");
    await server.post("maxPackets=1", "never read");
    using socket = await stalledPacket(server, "maxPackets=2", 10);
    assertMatch(await socket.readUntil(/}/), /408[^]*idleTimeoutMs/);
    await eventually(server.isEmpty);
    const late = await server.post(`requestId=${id}&packet=1`);
    assertError(late, 400, "Request index invalid");
  });

  test("drops a busy transfer at maxLifetimeMs", { maxLifetimeMs: 300 }, async (
    server,
  ) => {
    const { id } = await server.post("maxPackets=2");
    await eventually(async () =>
      (await server.post(`requestId=${id}&packet=0`)).code === 400
    );
    assert(await server.isEmpty());
  });

  test("does not count the handler's time as idle", {
    idleTimeoutMs: 300,
    handler: (request) => sleep(700).then(() => echo(request)),
  }, async (server) => {
    assertEquals((await server.post("maxPackets=1", "slow")).packet, "slow");
  });

  test("stops a handler whose plain client left", { gated: true }, async (
    server,
  ) => {
    using socket = await stalledPacket(server, "maxPackets=1", 3, 3);
    await eventually(() => server.runs === 1);
    socket.close();
    await eventually(server.isEmpty);
    assert(server.signal.aborted);
  });

  test("stops a handler whose transfer is released", { gated: true }, async (
    server,
  ) => {
    const reply = server.post(`maxPackets=1${K}`, "a");
    await eventually(() => server.runs === 1);
    await server.get(`release=true${K}`);
    assertError(await reply, 400, "Request index invalid");
    assert(server.signal.aborted && await server.isEmpty());
  });

  test("makes every keyed call safe to repeat", { gated: true }, async (
    server,
  ) => {
    const first = await server.post(`maxPackets=2${K}`, "a");
    assertEquals(first.keyed, true);
    assertEquals((await server.post(`maxPackets=2${K}`, "a")).json, first.json);
    const last = `requestId=${first.id}&packet=1${K}`;
    using lost = await stalledPacket(server, last, 1, 1);
    await eventually(() => server.runs === 1);
    lost.close();
    const repeatIsWaiting = server.nextReadOfRunning();
    const early = server.post(last, "a");
    await repeatIsWaiting;
    server.open();
    assertEquals((await early).packet, "aa");
    assertEquals((await server.post(last, "a")).json, (await early).json);
    assertEquals(server.runs, 1);
  });

  test("honours keyed ids only with their key", short, async (server) => {
    const { id } = await server.post(`maxPackets=2${K}`, "abcde");
    for (const key of ["", `${K}0`]) {
      assertEquals(
        (await server.post(`requestId=${id}&packet=1${key}`)).code,
        400,
      );
    }
    assertEquals(
      (await server.post(`requestId=${id + 1}&packet=1${K}`)).code,
      400,
    );
    const answer = await server.post(`requestId=${id}&packet=1${K}`);
    const first = `getResponse=true&responseId=${answer.id}`;
    for (const key of ["", `${K}0`]) {
      assertEquals((await server.get(first + key)).code, 400);
    }
    assertEquals((await server.get(first + K)).packet, "abcd");
  });

  test("repeats a failure without a second run", {
    handler: () => Promise.reject(new Error("secret")),
  }, async (server) => {
    for (const _ of [1, 2]) {
      const reply = await server.post(`maxPackets=1${K}`);
      assertError(reply, 500, "The handler failed");
      assertEquals(reply.keyed, true);
    }
    assertEquals(server.errors.map(({ message }) => message), ["secret"]);
  });

  test("leaves a marker after a release or an eviction", {
    maxTransfers: 1,
  }, async (server) => {
    await server.post(`maxPackets=1${K}a`, "lingers");
    assertEquals((await server.usage()).transfers, 1);
    assertEquals((await server.post(`maxPackets=2${K}b`)).code, 200);
    assertEquals((await server.get(`release=TRUE${K}b`)).status, "released");
    assert(await server.isEmpty());
    for (const key of "ab") {
      const late = await server.post(`maxPackets=1${K}${key}`);
      assertError(late, 400, "Request index invalid");
    }
    assertEquals(server.runs, 1);
  });

  test("keeps one key apart for two owners", { owner }, async (server) => {
    const ann = await server.post(`maxPackets=1${K}`, "ann", { user: "ann" });
    const bob = await server.post(`maxPackets=1${K}`, "bob", { user: "bob" });
    assertNotEquals(ann.id, bob.id);
    assertEquals([ann.packet, bob.packet], ["ann", "bob"]);
  });

  test("echoes binary bodies and ends empty", {}, async (server) => {
    for (const size of [0, 1, 64_000, 64_001, 3_000_000]) {
      const body = randomBytes(size);
      const response = await splitFetch(server.url, { method: "POST", body });
      assertBytes(await response.bytes(), body);
      await eventually(server.isEmpty);
    }
  });

  resumeContract(test);
  rerunContract(define, { totals });
  promisesContract(define, { totals });
  if (totals) roomContract(define);
}
