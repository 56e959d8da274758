// `rerunOn`: a request whose handler did nothing runs again, with no resend.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { FileStore, SplitError } from "../../mod.ts";
import { assertBytes, cut, randomBytes } from "../support/bytes.js";
import { eventually, sleep, testWith } from "../support/harness.js";
import { tempDir } from "../support/process.js";
import {
  counting,
  KEY,
  post,
  proxyReply,
  splitServer,
} from "../support/split.js";

const test = testWith("net");

const BYTES = randomBytes(5000);
const SHAPES = [{}, { packetSize: 1000 }, {
  packetSize: 1000,
  resumeKey: "key",
}];
const isSending = (url) => url.includes("maxPackets");

/** An echo server whose first `failures` runs read the body, and answer 429. */
function flaky(failures, { runMs = 0, wait = "0", store } = {}) {
  let running = 0;
  const server = splitServer(async (request) => {
    const run = server.runs;
    server.mostRunning = Math.max(server.mostRunning, ++running);
    server.headers = request.headers;
    const body = await request.bytes();
    await sleep(runMs);
    running--;
    return run > server.failures
      ? new Response(body)
      : new Response(`busy ${run}`, {
        status: 429,
        headers: { "retry-after": wait },
      });
  }, { rerunOn: [429], ...store && { store } });
  return Object.assign(server, { failures, mostRunning: 0 });
}

/** Sends `BYTES` in each shape at once, each to a server of its own. */
const inEveryShape = (makeServer, play) =>
  Promise.all(SHAPES.map(async (shape) => {
    using server = makeServer();
    await play(
      server,
      (options) => post(server, BYTES, { ...shape, ...options }),
      shape,
    );
  }));

test("splitFetch runs a kept request again, and resends nothing", () =>
  inEveryShape(() => flaky(1), async (server, send) => {
    for (const body of [BYTES, ReadableStream.from(cut(BYTES, 700))]) {
      server.runs = 0;
      const fetch = counting();
      assertBytes(await (await send({ body, fetch })).bytes(), BYTES);
      assertEquals([server.runs, fetch.sentBytes()], [2, BYTES.length]);
    }
    await eventually(server.isEmpty);
  }));

test("the last answer is returned, and only a resumeKey keeps its request", () =>
  inEveryShape(() => flaky(2), async (server, send, { resumeKey }) => {
    const response = await send({ retries: 1 });
    assertEquals([
      response.status,
      response.headers.get("retry-after"),
      await response.text(),
    ], [429, "0", "busy 2"]);
    if (!resumeKey) return await eventually(server.isEmpty);
    const fetch = counting();
    assertBytes(await (await send({ fetch })).bytes(), BYTES);
    assertEquals([server.runs, fetch.sentBytes()], [3, 0]);
    assert(await server.isEmpty());
  }));

test("a kept request that is resumed with another body is never mixed", async () => {
  for (
    const other of [
      randomBytes(5001),
      BYTES.slice(0, 2500),
      BYTES.with(10, ~BYTES[10]),
    ]
  ) {
    using server = flaky(1);
    const options = { packetSize: 1000, resumeKey: "key", retries: 0 };
    assertEquals((await post(server, BYTES, options)).status, 429);
    assertBytes(await (await post(server, other, options)).bytes(), other);
  }
});

testWith("net", "read", "write")(
  "a FileStore is told offsets, and runs its file again",
  async () => {
    using dir = tempDir();
    await using store = new FileStore({ dir: dir.root });
    for (const shape of SHAPES) {
      using server = flaky(1, { store });
      const fetch = counting();
      assertBytes(
        await (await post(server, BYTES, { ...shape, fetch })).bytes(),
        BYTES,
      );
      assertEquals([server.runs, fetch.sentBytes()], [2, BYTES.length]);
      const later = fetch.calls.filter(({ url, bytes }) =>
        bytes > 0 && url.includes("requestId")
      );
      assert(later.every(({ url }) => url.includes("splitOffset")));
      await eventually(server.isEmpty);
    }
  },
);

test("Retry-After is obeyed, and one that is too long ends the tries", async () => {
  using patient = flaky(1, { wait: "0.3" });
  const startedAt = Date.now();
  assertBytes(await (await post(patient, BYTES)).bytes(), BYTES);
  assert(Date.now() - startedAt >= 300);
  using server = flaky(1, { wait: "3600" });
  assertEquals(await (await post(server, BYTES)).text(), "busy 1");
});

test("an abort between two tries releases the request", async () => {
  using server = flaky(1, { wait: "60" });
  const controller = new AbortController();
  const onProgress = () => setTimeout(() => controller.abort(new URIError()));
  await assertRejects(
    () => post(server, BYTES, { signal: controller.signal, onProgress }),
    URIError,
  );
  await eventually(server.isEmpty);
});

/** Ways to spoil the reply of a call that runs the handler. */
const FAULTS = {
  lost: () => Promise.reject(new TypeError("connection reset")),
  replaced: () => proxyReply(503),
};

test("a kept reply that is lost, or replaced by a proxy, ends well", () =>
  Promise.all(
    Object.values(FAULTS).map((fault) =>
      inEveryShape(() => flaky(1), async (server, send) => {
        const fetch = async (url, init) => {
          const reply = await globalThis.fetch(url, init);
          if (reply.status !== 503) return reply;
          await reply.body.cancel();
          return await fault();
        };
        assertBytes(await (await send({ fetch })).bytes(), BYTES);
        assertEquals(server.runs, 2);
      })
    ),
  ));

/** A proxy that gives up on each call as soon as it runs the handler. */
const impatient = (server) => async (url, init) => {
  const runs = server.runs;
  let hasEnded = false;
  const reply = fetch(url, { ...init, signal: undefined })
    .then(async (reply) => new Response(await reply.bytes(), reply))
    .finally(() => hasEnded = true);
  reply.catch(() => {});
  await eventually(() => hasEnded || (isSending(url) && server.runs > runs));
  if (hasEnded) return await reply;
  return await proxyReply(504);
};

test("a slow handler behind an impatient proxy is run again, but not for ever", () =>
  Promise.all(
    [1, Infinity].map((failures) =>
      inEveryShape(
        () => flaky(failures, { runMs: 80 }),
        async (server, send) => {
          const sent = send({ fetch: impatient(server), retryForMs: 300 });
          if (failures === 1) assertBytes(await (await sent).bytes(), BYTES);
          else {
            // A busy machine may let a kept reply through before the proxy gives up.
            const { status } = await sent.catch((error) => error);
            assert([504, 429].includes(status));
          }
          assertEquals(server.mostRunning, 1);
        },
      )
    ),
  ));

test("duplicate calls neither overlap two runs nor follow a final one", () =>
  inEveryShape(() => flaky(2, { runMs: 10 }), async (server, send) => {
    const twice = async (url, init) => {
      if (!isSending(url)) return await fetch(url, init);
      const copy = fetch(url, init).then((reply) => reply.bytes()).catch(
        () => {},
      );
      return await fetch(url, init).finally(() => copy);
    };
    assertBytes(await (await send({ fetch: twice })).bytes(), BYTES);
    assertEquals([server.runs, server.mostRunning], [3, 1]);
  }));

test("a closing call that is answered incomplete leads to a resend", () =>
  inEveryShape(() => flaky(1), async (server, send) => {
    let hasLied = false;
    const fetch = (url, init) => {
      if (hasLied || server.runs === 0 || !url.includes("maxPackets=end")) {
        return globalThis.fetch(url, init);
      }
      hasLied = true;
      return Promise.resolve(
        Response.json({ status: "incomplete", id: 1, keyed: true }),
      );
    };
    assertBytes(await (await send({ fetch })).bytes(), BYTES);
    assertEquals([hasLied, server.runs], [true, 2]);
  }));

test("a handler that throws is not run again", async () => {
  using server = splitServer(() => Promise.reject(new Error()), {
    rerunOn: [500],
  });
  await assertRejects(
    () => post(server, BYTES),
    SplitError,
    "The handler failed",
  );
  assertEquals(server.runs, 1);
});

test("each run gets the credentials of the call that began it", async () => {
  for (const key of ["", `&splitKey=${KEY}`]) {
    using server = flaky(1);
    const token = (age) => ({
      authorization: age,
      cookie: `id=${age}`,
      "x-age": age,
    });
    const seen = () =>
      Object.keys(token("")).map((name) => server.headers.get(name));
    const { id } = await server.post(`maxPackets=2${key}`, "ab", token("old"));
    const last = `requestId=${id}&packet=1${key}`;
    assertEquals((await server.post(last, "cd", token("new"))).code, 503);
    assertEquals(seen(), ["new", "id=new", "new"]);
    assertEquals(
      (await server.post(last, "cd", { cookie: "id=3" })).packet,
      "abcd",
    );
    assertEquals(seen(), ["old", "id=3", "old"]);
  }
});

test("a test of the answer may be async or truthy, and never reruns a success", async () => {
  const tests = [
    (answer) => !answer.ok,
    (answer) => answer.headers.get("retry-after"),
    async (answer) => await answer.clone().text() === "later",
  ];
  await Promise.all(tests.map(async (rerunOn) => {
    using server = splitServer(() =>
      new Response("later", {
        status: [429, 303][server.runs - 1] ?? 200,
        headers: { "retry-after": "0" },
      }), { rerunOn });
    const response = await post(server, BYTES);
    assertEquals([response.status, await response.text(), server.runs], [
      303,
      "later",
      2,
    ], `${rerunOn}`);
  }));
});
