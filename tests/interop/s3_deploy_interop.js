// Servers with a bucket, without one, and of version 0.1.0, on one Redis.
import { assert, assertEquals, assertMatch } from "@std/assert";
import { createHash } from "node:crypto";
import * as current from "../../mod.ts";
import { RedisStore } from "../../src/split/redis/mod.ts";
import { assertBytes, randomBytes, utf8 } from "../support/bytes.js";
import { eventually } from "../support/harness.js";
import { serve } from "../support/net.js";
import { assertAllExpire, callerWith, redisServer } from "../support/redis.js";
import { released } from "../support/released.js";
import { fakeBucket } from "../support/fake_bucket.js";
import { echo, KEY, splitServer } from "../support/split.js";

const K = `&splitKey=${KEY}`;
const firstVersion = await released();
const old = {
  ...firstVersion.library,
  ...await firstVersion.load("src/split/redis/mod.ts"),
};
const KINDS = ["released", "plain", "bucket"];

/** Gives `body` a server of each kind. */
const test = (name, body, options) =>
  Deno.test(name, async () => {
    await using redis = await redisServer();
    using bucket = fakeBucket();
    await using stack = new AsyncDisposableStack();
    const servers = {};
    for (const kind of KINDS) {
      const library = kind === "released" ? old : { ...current, RedisStore };
      const bodies = kind === "bucket" ? bucket.bodies : undefined;
      const store = stack.use(
        new library.RedisStore({ url: redis.url, bodies, leaseMs: 2000 }),
      );
      const errors = [];
      const onError = (error) => errors.push(error);
      const { url } = stack.use(
        serve(
          library.withSplitRequests(echo, {
            store,
            onError,
            responsePacketSize: 4,
            ...options,
          }),
        ),
      );
      const call = async (query, body) => {
        const reply = await fetch(`${url}/?${query}`, {
          method: body === undefined ? "GET" : "POST",
          body,
        });
        return { code: reply.status, ...await reply.json() };
      };
      servers[kind] = { store, url, call, errors };
    }
    await body({ servers, redis, bucket });
    await assertAllExpire(redis);
  });

for (const opener of ["released", "plain"]) {
  test(`a transfer that a ${opener} server opened goes on anywhere`, async ({ servers, bucket }) => {
    for (const last of Object.values(servers)) {
      const { id } = await servers[opener].call("maxPackets=3", "aaaa");
      await servers.bucket.call(`requestId=${id}&packet=1`, "bbbb");
      const answer = await last.call(`requestId=${id}&packet=2`, "ccccd");
      const packets = [answer.packet];
      for (const { call } of Object.values(servers)) {
        packets.push(
          (await call(
            `getResponse=true&responseId=${answer.id}&packet=${packets.length}`,
          )).packet,
        );
      }
      assertEquals(packets, ["aaaa", "bbbb", "cccc", "d"]);
    }
    assertEquals(bucket.calls, []);
  });
}

test(
  "a large packet joins a released server's transfer in Redis",
  async ({ servers, bucket }) => {
    const text = "abcdefg".repeat(400_000);
    const { id } = await servers.released.call("maxPackets=2", "x");
    const { packet } = await servers.bucket.call(
      `requestId=${id}&packet=1`,
      text,
    );
    assert(packet === `x${text}`);
    assertEquals(bucket.calls, []);
  },
  { responsePacketSize: 4e6 },
);

for (const kind of ["released", "plain"]) {
  for (const key of ["", K]) {
    test(`a ${kind} server answers 503 for a ${key ? "keyed" : "plain"} transfer in a bucket, and spoils nothing`, async ({ servers, bucket }) => {
      const [able, unable] = [servers.bucket, servers[kind]];
      const assertRefused = async (query, body) => {
        const before = await able.store.usage();
        assertEquals((await unable.call(query + key, body)).code, 503, query);
        await eventually(async () =>
          (await able.store.usage()).bytes === before.bytes
        );
      };
      const { id } = await able.call(`maxPackets=2${key}`, "abcd");
      if (key) await assertRefused("maxPackets=2", "wrong");
      for (const body of ["wrong", ""]) {
        await assertRefused(`requestId=${id}&packet=0`, body);
        await assertRefused(`requestId=${id}&packet=1`, body);
      }
      const answer = await able.call(`requestId=${id}&packet=1${key}`, "efgh");
      const next = `getResponse=true&responseId=${answer.id}&packet=1`;
      await assertRefused(next);
      if (key) await assertRefused(`requestId=${id}&packet=1`, "efgh");
      assertEquals([answer.packet, (await able.call(next + key)).packet], [
        "abcd",
        "efgh",
      ]);
      for (const { message } of unable.errors) {
        assertMatch(
          message,
          kind === "plain" ? /no bodies option/ : /WRONGTYPE/,
        );
      }
      await able.store.release(callerWith(KEY));
      await eventually(() => bucket.objects.size === 0);
    });
  }
}

for (
  const [name, { splitFetch }] of Object.entries({
    released: old,
    new: current,
  })
) {
  test(`a ${name} client gets through a mix of all three`, async ({ servers }) => {
    await Promise.all(KINDS.map(async (_, turn) => {
      const body = randomBytes(8, turn);
      const next = () => servers[KINDS[turn++ % KINDS.length]].url;
      const reply = await splitFetch("http://fleet/", {
        method: "POST",
        body,
        packetSize: 4,
        concurrency: 1,
        fetch: (url, init) => fetch(url.replace("http://fleet", next()), init),
      });
      assertBytes(await reply.bytes(), body);
    }));
  });
}

test("a released server sweeps new records, and their objects still go", async ({ servers, bucket }) => {
  const caller = callerWith("a");
  caller.limits.idleTimeoutMs = 700;
  for (
    const [key, { store }] of [["a", servers.plain], ["b", servers.bucket]]
  ) {
    await store.admit({ ...caller, key }, key, {
      index: 0,
      count: Infinity,
      head: "",
    });
    await store.commit({ ...caller, key }, key, utf8("a"), "tag");
    await store.takeOver({ ...caller, key }, { trim: true });
  }
  // This one keeps the shared keys from expiring.
  await servers.released.call(`maxPackets=2${K}`, "a");
  await eventually(async () =>
    (await servers.released.store.usage()).transfers === 1
  );
  await servers.released.store.release(callerWith(KEY));
  await eventually(() => bucket.objects.size === 0);
  assertEquals(await servers.released.store.usage(), {
    transfers: 0,
    bytes: 0,
  });
});

test("a take-over shuts out a packet that is arriving at a released server", async ({ servers }) => {
  const caller = callerWith("a");
  await servers.released.store.admit(caller, "late", {
    index: 0,
    count: 2,
    head: "",
  });
  await servers.plain.store.takeOver(caller, { trim: false });
  assertEquals(
    await servers.released.store.commit(caller, "late", utf8("a")),
    "unknownRequest",
  );
  assertEquals((await servers.plain.store.inspect(caller)).count, 0);
});

// The keys are written out here as docs/redis.md describes them. Never edit them.
Deno.test("transfers stored in format 2 open whole", async () => {
  await using redis = await redisServer();
  using bucket = fakeBucket();
  const scope = createHash("sha256").update('[null,null,"/"]').digest(
    "base64url",
  );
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
    requestBytes: 6,
    answerCost: 0,
    seen: 0,
  };
  const a = {
    ...common,
    name: "v2.a",
    state: "receiving",
    requestId: "7",
    answered: 0,
  };
  const b = {
    ...common,
    name: "v2.b",
    state: "answered",
    responseId: "8",
    answered: 1,
  };
  const head = '{"method":"POST","url":"http://x/","headers":[]}';
  const summary = '{"httpStatus":200,"headers":[],"binary":false}';
  const objects = {
    "v2.a/u/0": "abc",
    "v2.a/u/1": "def",
    "v2.b/answer/0": "..abc",
  };
  for (
    const [command, key, ...args] of [
      ["HSET", "records", "v2.a", JSON.stringify(a), "v2.b", JSON.stringify(b)],
      ["ZADD", "deadlines", deadline, "v2.a", deadline, "v2.b"],
      ["HSET", "index", "requestId7", "v2.a", "responseId8", "v2.b"],
      ["HSET", "usage", "transfers", 2, "bytes", 4000],
      ["SET", "request:v2.a", 2],
      ["HSET", "request:v2.a:places", "head", head, 0, "u", "size:u", 6],
      [
        "HSET",
        "request:v2.a:places",
        "u",
        "[[0,0,3,891568578],[1,0,3,214229345]]",
      ],
      ["SET", `answer:${scope}:8`, 2],
      [
        "HSET",
        `answer:${scope}:8:places`,
        "summary",
        summary,
        0,
        "[0,2,3,891568578]",
      ],
      [
        "ZADD",
        "objects",
        ...Object.keys(objects).flatMap((name) => [deadline, name]),
      ],
    ]
  ) await redis.cli(command, `piecewise:v1:${key}`, ...args.map(String));
  for (const [name, text] of Object.entries(objects)) {
    bucket.objects.set(name, utf8(text));
  }

  await using store = new RedisStore({
    url: redis.url,
    bodies: bucket.bodies,
    leaseMs: 2000,
  });
  using server = splitServer(echo, { store });
  assertEquals(
    (await server.post("requestId=7&packet=1", "g")).packet,
    "abcdefg",
  );
  assertEquals(
    (await server.get("getResponse=true&responseId=8")).packet,
    "abc",
  );
  await eventually(async () => (await redis.keys()).length === 0);
  assertEquals(bucket.objects.size, 0);
});
