// BucketStore's options, limits, checksums and sweep.
import {
  assert,
  assertEquals,
  assertMatch,
  assertRejects,
  assertThrows,
} from "@std/assert";
import { crc32 } from "node:zlib";
import {
  splitFetch,
  withResumableUploads,
  withSplitRequests,
} from "../../mod.ts";
import { BucketStore } from "../../src/stores/bucket/mod.ts";
import { portableCrc32 } from "../../src/stores/objects/crc32.ts";
import { bucketTest, fleet, timedBucketTest } from "../support/bucket.js";
import { assertBytes, randomBytes, seeded, text } from "../support/bytes.js";
import { sleep } from "../support/harness.js";
import { callerWith, startRun } from "../support/redis.js";
import { echo, KEY } from "../support/split.js";
import { sendPacket } from "./rerun_contract.js";

const K = `&splitKey=${KEY}`;
const MINUTE_MS = 60_000;
const DAY_MS = 86_400_000;

bucketTest(
  "refuses the options that it could only ignore, and its own bad ones",
  (bodies) => {
    const store = new BucketStore({ bodies });
    for (const wrap of [withSplitRequests, withResumableUploads]) {
      for (
        const name of [
          "maxTransfers",
          "maxStoredBytes",
          "maxOwnerTransfers",
          "maxOwnerBytes",
        ]
      ) {
        assertThrows(() => wrap(echo, { store, [name]: 5 }), TypeError, name);
        wrap(echo, { store, [name]: Infinity });
      }
      assertThrows(
        () => wrap(echo, { store, ids: "sequential" }),
        TypeError,
        "ids",
      );
    }
    for (
      const bad of [
        { bodies: {} },
        { prefix: "../" },
        { prefix: "a b" },
        { leaseMs: 0 },
        { leaseMs: Infinity },
        { refreshMs: 20_000 },
      ]
    ) {
      assertThrows(
        () => new BucketStore({ bodies, ...bad }),
        Error,
        Object.keys(bad)[0],
      );
    }
  },
);

bucketTest(
  "keeps maxRequestBytes exactly when packets arrive together",
  async (bodies) => {
    for (const [last, runs] of [["ccc", 1], ["cccc", 0]]) {
      const server = fleet(bodies, { maxRequestBytes: 10 });
      const { id } = await server.post("maxPackets=3", "aaa");
      const replies = await Promise.all(
        ["bbbb", last].map((body, at) =>
          server.post(`requestId=${id}&packet=${at + 1}`, body)
        ),
      );
      assertEquals([server.runs, replies.some(({ code }) => code === 413)], [
        runs,
        !runs,
      ]);
    }
  },
);

bucketTest("works with every limit lifted", async (bodies) => {
  const server = fleet(bodies, {
    idleTimeoutMs: Infinity,
    maxLifetimeMs: Infinity,
    maxRequestBytes: Infinity,
  });
  const { id } = await server.post(`maxPackets=2${K}`, "a");
  assertEquals(
    (await server.post(`requestId=${id}&packet=1${K}`, "b")).packet,
    "ab",
  );
});

bucketTest(
  "keeps hundreds of packets in any order, and trims them",
  async (bodies) => {
    const [store, caller] = [new BucketStore({ bodies }), callerWith(KEY)];
    const random = seeded(1);
    const order = Array.from(
      { length: 420 },
      (_, index) => [random(1e6), index],
    )
      .sort(([a], [b]) => a - b).map(([, index]) => index);
    for (const index of order.filter((index) => index !== 300)) {
      await sendPacket(store, caller, { index, count: Infinity }, `${index},`);
    }
    const { packets } = await store.inspect(caller, { start: 299, end: 302 });
    assertEquals(packets, [[299, 4, "299,"], [301, 4, "301,"]]);
    const { requestId, count } = await store.takeOver(caller, { trim: true });
    assertEquals(count, 300);
    const whole = await store.seal(caller, "seal", { requestId, count: 200 });
    assertEquals(
      (await Array.fromAsync(store.takeAll(caller, whole), text)).join(""),
      Array.from({ length: 200 }, (_, index) => `${index},`).join(""),
    );
  },
);

bucketTest("carries an answer of thousands of packets", async (bodies) => {
  const server = fleet(bodies, { responsePacketSize: 100 });
  const body = randomBytes(250_000);
  const response = await splitFetch(server.url, {
    method: "POST",
    body,
    fetch: server.fetch,
  });
  assertBytes(await response.bytes(), body);
});

bucketTest(
  "never passes a damaged or missing object on as good",
  async (bodies) => {
    const server = fleet(bodies, {
      handler: async (request) => new Response(await request.text()),
      responsePacketSize: 2,
    });
    const { id } = await server.post(`maxPackets=2${K}`, "ab");
    const last = `requestId=${id}&packet=1${K}`;
    const receiving = new Map(bodies.objects);
    await server.post(last, "cd");
    const answered = new Map(bodies.objects);
    for (
      const [objects, kind] of [[receiving, "request"], [receiving, "log"], [
        answered,
        "answer",
      ], [answered, "log"]]
    ) {
      const name = [...objects.keys()].sort().find((name) =>
        name.includes(`/${kind}/`)
      );
      const { bytes, storedAt } = objects.get(name);
      const at = kind === "log" ? bytes.length - 5 : 0;
      for (
        const spoilt of [
          bytes.with(at, bytes[at] ^ 1),
          bytes.slice(0, 1),
          undefined,
        ]
      ) {
        if (!spoilt && kind === "log") continue;
        bodies.objects = new Map(objects).set(name, {
          bytes: spoilt,
          storedAt,
        });
        if (!spoilt) bodies.objects.delete(name);
        assert((await server.post(last, "cd")).code >= 500);
        assertMatch(server.errors.splice(0)[0].message, /is (damaged|missing)/);
      }
    }
  },
);

timedBucketTest(
  "screens, reruns and ends a told failure of a tus upload",
  async (bodies, pass) => {
    const seen = [];
    const server = fleet(bodies, {
      beforeUpload: ({ headers }) =>
        headers.has("stranger")
          ? new Response(null, { status: 403 })
          : undefined,
      rerunOn: [503],
      handler: async (request) =>
        new Response(null, {
          status: seen.push(await request.text()) === 1 ? 503 : 422,
        }),
    });
    assertEquals((await server.tus().create(4, { stranger: "1" })).status, 403);
    assertEquals(bodies.names(), []);
    const upload = await server.tus().start(4);
    await upload.append(0, "ab");
    assertEquals((await upload.finish(2, "cd")).status, 503);
    assertEquals((await upload.finish(3, "d")).status, 422);
    pass(59_000);
    assertEquals((await upload.answer()).status, 422);
    pass(2000);
    assertEquals([(await upload.head()).status, seen], [404, ["abcd", "abcd"]]);
  },
);

timedBucketTest(
  "sweeps what has ended, and nothing else",
  async (bodies, pass) => {
    const server = fleet(bodies);
    const sweep = () => server.store().sweep();
    await bodies.put("piecewise/v1/foreign", new Uint8Array());
    await server.post("maxPackets=2", "left");
    await server.post(`maxPackets=1${K}`, "answered");
    await startRun(server.store(), callerWith("dead"));
    const upload = await server.tus().start(4);
    await upload.append(0, "ab");
    assertEquals(await sweep(), 0);
    pass(DAY_MS / 2);
    assert(await sweep() > 0);
    assertEquals([
      (await server.post(`maxPackets=1${K}`)).code,
      await upload.offset(),
    ], [400, 2]);
    pass(DAY_MS * 0.75);
    await sweep();
    assertEquals((await server.store().usage()).transfers, 1);
    await upload.finish(2, "cd");
    pass(10 * MINUTE_MS);
    await sweep();
    assertEquals((await upload.answer()).text, "abcd");
    pass(3 * DAY_MS);
    const count = bodies.objects.size;
    assertEquals([await sweep(), bodies.names()], [count - 1, [
      "piecewise/v1/foreign",
    ]]);
  },
);

timedBucketTest(
  "sweeps past a damaged log, and then says so",
  async (bodies, pass) => {
    const server = fleet(bodies);
    for (const body of "ab") await server.post("maxPackets=2", body);
    const [name] = bodies.names().filter((name) => name.includes("/log/"));
    bodies.objects.get(name).bytes.fill(0);
    const kept = bodies.names(name.split("log/")[0]);
    pass(2 * DAY_MS);
    await assertRejects(() => server.store().sweep(), Error, "damaged");
    assertEquals(bodies.names(), kept);
  },
);

bucketTest(
  "fetches only a few packets ahead of the handler",
  async (bodies) => {
    let fetched = 0;
    bodies.before = (kind, name) =>
      fetched += kind === "get" && name.includes("/request/");
    const server = fleet(bodies, {
      async handler({ body }) {
        await body.getReader().read();
        await sleep(20);
        return new Response(`${fetched}`);
      },
    });
    const packet = new Uint8Array(4e6);
    let reply = await server.post("maxPackets=10", packet);
    for (let index = 1; index < 10; index++) {
      reply = await server.post(
        `requestId=${reply.id}&packet=${index}`,
        packet,
      );
    }
    assertEquals(reply.packet, "6");
  },
);

Deno.test("the portable CRC-32 is zlib's", () => {
  for (const length of [0, 1, 1000]) {
    const bytes = randomBytes(length);
    assertEquals(portableCrc32()(bytes), crc32(bytes));
  }
});
