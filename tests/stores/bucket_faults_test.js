// BucketStore under races, deaths, wrong clocks, and buckets that misbehave.
import { assert, assertEquals, assertMatch } from "@std/assert";
import { mock } from "node:test";
import { BucketStore } from "../../src/stores/bucket/mod.ts";
import {
  bucketTest,
  fleet,
  forgetfulStore,
  MemoryBodies,
  timedBucketTest,
} from "../support/bucket.js";
import { randomBytes, text } from "../support/bytes.js";
import { eventually, sleep } from "../support/harness.js";
import { callerWith, startRun } from "../support/redis.js";
import { KEY } from "../support/split.js";

const K = `&splitKey=${KEY}`;
const MINUTE_MS = 60_000;
const OUTCOME = { summary: "{}", failed: true };

/** Delays each call by a random number of turns, so that instances interleave. */
function shuffleCalls(bodies, seed) {
  const turns = randomBytes(4096, seed);
  let at = 0;
  bodies.before = async () => {
    for (let left = turns[at++ % turns.length]; left > 0; left--) await null;
  };
}

bucketTest(
  "runs the handler once when instances finish a request together",
  async (bodies) => {
    for (let seed = 1; seed <= 10; seed++) {
      shuffleCalls(bodies, seed);
      const server = fleet(bodies);
      const key = seed % 2 ? K + seed : "";
      const { id } = await server.post(`maxPackets=4${key}`, "0");
      const replies = await Promise.all(
        (key ? [1, 2, 3, 3, 2, 1] : [1, 2, 3]).map((index) =>
          server.post(`requestId=${id}&packet=${index}${key}`, `${index}`)
        ),
      );
      assert(replies.some(({ packet }) => packet === "0123"));
      assert(
        replies.every(({ code, packet = "0123" }) =>
          code === 200 && packet === "0123"
        ),
      );
      assertEquals([server.runs, server.errors], [1, []]);
    }
  },
);

for (
  const [fault, after] of Object.entries({
    "wrongly says false": () => false,
    "fails after it has stored": () => Promise.reject(new Error("No reply")),
  })
) {
  bucketTest(`runs the handler once if a create ${fault}`, async (bodies) => {
    const create = bodies.create.bind(bodies);
    bodies.create = async (name, bytes) =>
      await create(name, bytes) && (name.includes("/log/") ? after() : false);
    const server = fleet(bodies);
    const { id } = await server.post("maxPackets=2", "a");
    assertEquals(
      (await server.post(`requestId=${id}&packet=1`, "b")).packet,
      "ab",
    );
    assertEquals([server.runs, server.errors], [1, []]);
  });
}

bucketTest(
  "never runs twice or mixes a body, whichever call to the bucket fails",
  async () => {
    for (let failing = 1, hasFailed = true; hasFailed; failing++) {
      using bodies = new MemoryBodies();
      bodies.before = () => {
        if (bodies.total === failing) throw new Error("The bucket is down");
      };
      const server = fleet(bodies);
      const repeat = async (...call) => {
        const reply = await server.post(...call);
        return reply.code === 503 ? await server.post(...call) : reply;
      };
      const { id } = await repeat(`maxPackets=2${K}`, "a");
      const last = await repeat(`requestId=${id}&packet=1${K}`, "b");
      assert(last.packet === "ab" || last.code === 500, JSON.stringify(last));
      assertEquals(server.runs, 1);
      hasFailed = bodies.total >= failing;
    }
  },
);

bucketTest(
  "takes a run back if the call that started it never learnt so",
  async (bodies) => {
    const server = fleet(bodies);
    const { id } = await server.post(`maxPackets=2${K}`, "a");
    const create = bodies.create.bind(bodies);
    bodies.create = async (name, bytes) => {
      if (!text(bytes).includes('"run"')) return create(name, bytes);
      await (bodies.create = create)(name, bytes);
      bodies.before = () => {
        bodies.before = () => {};
        throw new Error("The bucket is down");
      };
      throw new Error("No reply");
    };
    const last = `requestId=${id}&packet=1${K}`;
    assertEquals([(await server.post(last, "b")).code, server.runs], [503, 0]);
    await eventually(async () =>
      (await server.post(`getResponse=true&responseId=-1&splitAsk=status${K}`))
        .status === "receiving"
    );
    assertEquals([(await server.post(last, "b")).packet, server.runs], [
      "ab",
      1,
    ]);
  },
);

timedBucketTest(
  "tells of a dead instance, and never runs its request again",
  async (bodies, pass) => {
    const [server, caller] = [fleet(bodies), callerWith(KEY)];
    const frozen = server.store();
    const transfer = await startRun(frozen, caller);
    pass(29_000);
    assertEquals(await server.store().read(caller, 0), "running");
    pass(2000);
    const reply = await server.post(`maxPackets=1${K}`, "a");
    assertMatch(reply.message, /stopped before it answered/);
    assertEquals(
      await frozen.finish(caller, transfer, OUTCOME),
      "unknownRequest",
    );
    assertEquals(
      await server.store().takeOver(caller, { trim: false }),
      "interrupted",
    );
    assertEquals([reply.code, server.runs], [500, 0]);
  },
);

timedBucketTest(
  "waits for a slow handler, whose heartbeats are few",
  async (bodies, pass) => {
    const [store, caller] = [forgetfulStore({ bodies }), callerWith(KEY)];
    const transfer = await startRun(store, caller);
    const before = bodies.calls.create;
    for (let beat = 0; beat < 1200; beat++) {
      pass(500);
      assert(await store.renew(caller, transfer));
      if (beat % 50 === 0) assertEquals(await store.read(caller, 0), "running");
    }
    assertEquals(bodies.calls.create - before, 10 * MINUTE_MS / 7500);
    // Nobody has been told of an interruption, so a late run may still finish.
    pass(MINUTE_MS);
    assertEquals(
      typeof await store.finish(caller, transfer, OUTCOME),
      "number",
    );
  },
);

for (const skew of [20 * MINUTE_MS, -20 * MINUTE_MS]) {
  timedBucketTest(
    `judges a run by the bucket's clock, if another is ${skew} ms off`,
    async (bodies, pass) => {
      const caller = callerWith(KEY);
      await startRun(new BucketStore({ bodies }), caller);
      mock.timers.setTime(Date.now() + skew);
      bodies.now = () => Date.now() - skew;
      assertEquals(
        await new BucketStore({ bodies }).read(caller, 0),
        "running",
      );
      const other = callerWith("other");
      await startRun(new BucketStore({ bodies }), other);
      mock.timers.setTime(Date.now() - skew);
      bodies.now = () => Date.now();
      assertEquals(await new BucketStore({ bodies }).read(other, 0), "running");
      pass(33_000);
      assertEquals(
        await new BucketStore({ bodies }).read(other, 0),
        "interrupted",
      );
    },
  );
}

for (
  const [flaw, spoil, reason] of [
    ["ignores the condition", (bodies) => {
      const create = bodies.create.bind(bodies);
      bodies.create = (
        name,
        bytes,
      ) => (bodies.objects.delete(name), create(name, bytes));
    }, /ignores the condition.*twice/],
    [
      "answers 501",
      (bodies) => bodies.create = () => Promise.reject(new Error("501")),
      /If-None-Match.*501/,
    ],
    [
      "lists late",
      (bodies) => bodies.list = async function* () {},
      /does not list/,
    ],
  ]
) {
  bucketTest(`refuses a bucket that ${flaw}`, async (bodies) => {
    spoil(bodies);
    const server = fleet(bodies);
    assertEquals((await server.post("maxPackets=1", "a")).code, 503);
    assertEquals((await server.tus().create(1)).status, 503);
    assertEquals([server.runs, server.errors.length, bodies.names()], [
      0,
      2,
      [],
    ]);
    for (const { message } of server.errors) assertMatch(message, reason);
  });
}

bucketTest("probes once on an instance that lasts", async (bodies) => {
  let probes = 0;
  bodies.before = (kind, name) =>
    probes += kind === "list" && name.includes("probe");
  const store = new BucketStore({ bodies });
  for (const key of "abc") await startRun(store, callerWith(key));
  assertEquals(probes, 1);
});

/** Holds up the next create of an entry. The promise gives a function that lets it go on. */
function freezeNextEntry(bodies) {
  return new Promise((onFrozen) => {
    bodies.before = (kind, name) => {
      if (kind !== "create" || !name.includes("/log/")) return;
      bodies.before = () => {};
      return new Promise(onFrozen);
    };
  });
}

for (const key of ["", K]) {
  for (const sweep of ["has ended", "is under way"]) {
    timedBucketTest(
      `lets no frozen instance run a request ${
        key ? "with" : "without"
      } a key again, when the sweep of its log ${sweep}`,
      async (bodies, pass) => {
        const server = fleet(bodies, { handler: () => new Response("done") });
        const { id } = await server.post(`maxPackets=2${key}`, "a");
        const last = `requestId=${id}&packet=1${key}`;
        const [frozen, late] = [
          freezeNextEntry(bodies),
          server.post(last, "b"),
        ];
        const thaw = await frozen;
        const [stale] = bodies.names().filter((name) => name.includes("/log/"));
        assertEquals((await server.post(last, "b")).packet, "done");
        pass(3 * 24 * 60 * MINUTE_MS);
        if (sweep === "has ended") await server.store().sweep();
        else {
          const log = bodies.names().filter((name) => name.includes("/log/"));
          await bodies.delete(log[log.indexOf(stale) - 1]);
        }
        thaw();
        assertEquals([(await late).code, server.runs], [400, 1]);
        assertEquals((await server.post(last, "b")).code, 400);
      },
    );
  }
}

timedBucketTest(
  "lets an instance that was frozen go on, if nothing has changed",
  async (bodies, pass) => {
    const server = fleet(bodies);
    const { id } = await server.post("maxPackets=2", "a");
    const frozen = freezeNextEntry(bodies);
    const late = server.post(`requestId=${id}&packet=1`, "b");
    const thaw = await frozen;
    pass(20_000);
    thaw();
    assertEquals([(await late).packet, server.runs], ["ab", 1]);
  },
);

timedBucketTest(
  "keeps one log for a key that is used again while its old log is swept",
  async (bodies, pass) => {
    const server = fleet(bodies);
    const post = () => server.post(`maxPackets=1${K}`, "a");
    await post();
    pass(3 * 24 * 60 * MINUTE_MS);
    const [frozen, late] = [freezeNextEntry(bodies), post()];
    const thaw = await frozen;
    await server.store().sweep();
    await post();
    thaw();
    assertEquals([(await late).packet, server.runs], ["a", 2]);
  },
);

timedBucketTest(
  "keeps maxRequestBytes when a slow packet is overtaken by a quick one",
  async (bodies, pass) => {
    const server = fleet(bodies, { maxRequestBytes: 10 });
    const { id } = await server.post("maxPackets=3", "aaa");
    const { readable, writable } = new TransformStream();
    const writer = writable.getWriter();
    const { total } = bodies;
    const slow = server.post(`requestId=${id}&packet=1`, readable);
    await sleep(20);
    assert(bodies.total > total);
    pass(10_000);
    await writer.write(new Uint8Array(4));
    await sleep(20);
    const quick = await server.post(`requestId=${id}&packet=2`, "cccc");
    await writer.close();
    const codes = [quick.code, (await slow).code];
    assertEquals([codes.includes(413), server.runs], [true, 0]);
  },
);
