// The client's side of resuming, and of streams without a length.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { MemoryStore, SplitError, withSplitRequests } from "../../mod.ts";
import { assertBytes, cut, join, randomBytes, utf8 } from "../support/bytes.js";
import { eventually, sleep, testWith } from "../support/harness.js";
import { nexusServer } from "../support/nexus.js";
import {
  capped,
  counting,
  echo,
  post,
  proxyReply,
  releasedFetch,
  splitServer,
  stopAfter,
} from "../support/split.js";

const test = testWith("net");
const BODY = randomBytes(5000);
const resuming = { packetSize: 1000, resumeKey: "secret" };

test("a stream without a length is sent as it is read", async () => {
  using server = splitServer();
  const fetch = counting();
  const progress = [];
  let [given, mostAhead] = [0, 0];
  const body = new ReadableStream({
    pull(controller) {
      mostAhead = Math.max(mostAhead, given - fetch.sentBytes());
      if (given === 100_000) return controller.close();
      controller.enqueue(new Uint8Array(500).fill(given / 500));
      given += 500;
    },
  });
  const onProgress = (event) => progress.push(event);
  const response = await post(server, body, {
    packetSize: 1000,
    fetch,
    onProgress,
  });
  const expected = join(
    Array.from({ length: 200 }, (_, at) => new Uint8Array(500).fill(at)),
  );
  assertBytes(await response.bytes(), expected);
  assert(mostAhead <= 3000, `${mostAhead} bytes were read ahead`);
  assertEquals([progress[0].totalBytes, progress[99].bytes], [
    undefined,
    100_000,
  ]);
});

test("a stream that pauses keeps its transfer alive", async () => {
  using server = splitServer(echo, { idleTimeoutMs: 900 });
  async function* source() {
    yield BODY.subarray(0, 2500);
    await sleep(2000);
    yield BODY.subarray(2500);
  }
  const response = await post(server, ReadableStream.from(source()), {
    packetSize: 1000,
  });
  assertBytes(await response.bytes(), BODY);
});

test("a stream that fails never reaches the handler", async () => {
  using server = splitServer();
  function* source() {
    yield BODY;
    throw new URIError();
  }
  await assertRejects(
    () => post(server, ReadableStream.from(source()), { packetSize: 1000 }),
    URIError,
  );
  await eventually(server.isEmpty);
  assertEquals(server.runs, 0);
});

test("an endless stream stops at the announced limit", async () => {
  using server = splitServer(echo, { maxRequestBytes: 20_000 });
  const body = new ReadableStream({ pull: (out) => out.enqueue(BODY) });
  await assertRejects(
    () => post(server, body, { packetSize: 1000 }),
    SplitError,
    "maxRequestBytes is 20000",
  );
});

test("a server that offers neither gets an ordinary transfer", async () => {
  const store = Object.assign(new MemoryStore(), { seal: undefined });
  using older = splitServer(echo, { store });
  using current = splitServer();
  using nexus = nexusServer();
  const text = "Zoë ".repeat(1000);
  for (
    const [server, fetch] of [[older], [
      current,
      releasedFetch(globalThis.fetch),
    ], [nexus]]
  ) {
    for (const resumeKey of [undefined, "secret"]) {
      const body = ReadableStream.from(cut(utf8(text), 99));
      const response = await post(server, body, {
        packetSize: 1000,
        resumeKey,
        fetch,
      });
      assertEquals(await response.text(), text);
    }
  }
});

test("a resumed upload finds its size, and sends nothing twice", async () => {
  using server = splitServer();
  const body = randomBytes(1_000_000);
  const options = {
    resumeKey: "secret",
    concurrency: 1,
    fetch: capped(100_000),
  };
  await assertRejects(
    () => post(server, body, { ...options, ...stopAfter(5) }),
    URIError,
  );
  const passed = counting();
  const response = await post(server, body, {
    ...options,
    fetch: capped(100_000, passed),
  });
  assertBytes(await response.bytes(), body);
  assertEquals(passed.sentBytes(), 1_000_000 - 5 * 62_500);
});

Deno.test("the list of held packets comes in pages", async () => {
  const handler = withSplitRequests(echo);
  const direct = (url, init) => handler(new Request(url, init));
  const server = { url: "http://127.0.0.1/" };
  const options = { resumeKey: "secret", packetSize: 4, concurrency: 1 };
  await assertRejects(
    () => post(server, BODY, { ...options, fetch: direct, ...stopAfter(1200) }),
    URIError,
  );
  const fetch = counting(direct);
  assertBytes(
    await (await post(server, BODY, { ...options, fetch })).bytes(),
    BODY,
  );
  assertEquals(fetch.sentBytes(), 200);
});

test("the handler sees the headers of the call that finishes", async () => {
  using server = splitServer(({ headers, url }) =>
    Response.json([
      url,
      ...["authorization", "content-length"].map((name) => headers.get(name)),
    ])
  );
  const target = { url: `${server.url}/path?q=1` };
  const as = (authorization) => ({ ...resuming, headers: { authorization } });
  await assertRejects(
    () => post(target, BODY, { ...as("old"), ...stopAfter(2) }),
    URIError,
  );
  assertEquals(await (await post(target, BODY, as("new"))).json(), [
    target.url,
    "new",
    "5000",
  ]);
});

test("another URL or key is another transfer, and no key is sent as it is", async () => {
  using server = splitServer();
  await (await post(server, BODY, resuming)).body.cancel();
  const fetch = counting();
  await (await post({ url: `${server.url}/?b` }, BODY, { ...resuming, fetch }))
    .bytes();
  await (await post(server, BODY, {
    ...resuming,
    resumeKey: "sécret & more",
    fetch,
  })).bytes();
  assertEquals(server.runs, 3);
  assert(fetch.calls.every(({ url }) => !url.includes("cret")));
  await assertRejects(
    () => post(server, BODY, { resumeKey: "" }),
    TypeError,
    "resumeKey",
  );
});

test("a stream that differs from an answered one is an error, and then goes", async () => {
  using server = splitServer();
  await (await post(server, BODY, resuming)).body.cancel();
  const other = BODY.with(4999, BODY[4999] ^ 1);
  const send = () => post(server, new Blob([other]).stream(), resuming);
  await assertRejects(send, SplitError, "another body");
  assertBytes(await (await send()).bytes(), other);
});

test("two calls with one key at once never mix their bodies", async () => {
  const seen = [];
  using server = splitServer(async (request) =>
    Response.json(seen.push(await request.bytes()))
  );
  const bodies = [1, 2].map((byte) => new Uint8Array(20_000).fill(byte));
  const results = await Promise.allSettled(bodies.map(async (body) => {
    const place = await (await post(server, body, resuming)).json();
    return () => assertBytes(seen[place - 1], body);
  }));
  assert(results.some(({ value }) => value));
  for (const { value, reason } of results) {
    value ? value() : assert(reason instanceof SplitError);
  }
  assert(seen.every((body) => new Set(body).size === 1));
});

test("a reply that hides what the server holds starts nothing", async () => {
  using server = splitServer();
  const hiding = (status) => (url, init) =>
    url.includes("splitAsk") ? proxyReply(status) : fetch(url, init);
  await assertRejects(
    () => post(server, BODY, { ...resuming, fetch: hiding(500) }),
    SplitError,
    "500",
  );
  const denied = await post(server, BODY, { ...resuming, fetch: hiding(401) });
  assertEquals([denied.status, server.runs], [401, 0]);
});
