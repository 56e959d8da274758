import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { Hono } from "hono";
import { bearerAuth } from "hono/bearer-auth";
import { cors } from "hono/cors";
import { SplitError, splitFetch, withSplitRequests } from "../../mod.ts";
import {
  assertBytes,
  compress,
  cut,
  randomBytes,
  utf8,
} from "../support/bytes.js";
import { skipBackOff } from "../support/download_faults.js";
import { freePort, serve } from "../support/net.js";
import { echo, plainFetch, splitServer } from "../support/split.js";
import { eventually, sleep, testWith } from "../support/harness.js";
import { longTest } from "../support/cases.js";

const test = testWith("net");
const post = (server, body, options) =>
  splitFetch(server.url, { method: "POST", body, packetSize: 4, ...options });

/** A fetch that loses the reply to the first call that matches `pattern`. */
function losing(pattern, inner = fetch) {
  let lost = false;
  return async (url, init) => {
    const response = await inner(url, init);
    if (lost || !pattern.test(url)) return response;
    lost = true;
    await response.body.cancel();
    throw new TypeError("connection reset");
  };
}

test("splitFetch gives the handler's status and headers", async () => {
  for (const status of [201, 204, 302, 304, 404, 503]) {
    const headers = [["set-cookie", "a=1"], ["set-cookie", "b=2"]];
    const body = status === 204 || status === 304 ? null : "body";
    using server = splitServer(() => new Response(body, { status, headers }));
    const response = await splitFetch(`${server.url}/path?q=1#part`);
    assertEquals(response.status, status);
    assertEquals(response.url, `${server.url}/path?q=1`);
    assertEquals(response.headers.getSetCookie(), ["a=1", "b=2"]);
    assertEquals(await response.text(), body ?? "");
    assertEquals(server.runs, 1);
    await eventually(server.isEmpty);
  }
});

test("splitFetch sends every kind of body as fetch does", async () => {
  using server = splitServer(async (request) => {
    const type = request.headers.get("content-type");
    const body = type?.startsWith("multipart/")
      ? [...await request.formData()]
      : [type, await request.text()];
    return Response.json(body);
  });
  const form = new FormData();
  form.set("name", "Zoë");
  const stream = () => ReadableStream.from(cut(utf8("a stream of bytes"), 3));
  for (
    const init of [
      () => ({}),
      () => ({ body: "" }),
      () => ({ body: "Zoë 😀 text" }),
      () => ({ body: utf8("some bytes").subarray(2) }),
      () => ({ body: utf8("a buffer").buffer }),
      () => ({ body: new DataView(utf8("a data view").buffer, 2, 5) }),
      () => ({ body: new Blob(["a blob"], { type: "x/y" }) }),
      () => ({ body: new URLSearchParams({ a: "b c" }) }),
      () => ({ body: form }),
      () => ({ body: stream() }),
      () => ({ body: stream(), headers: { "content-length": "17" } }),
    ]
  ) {
    const request = () => new Request(server.url, { method: "PUT", ...init() });
    const expected = await (await fetch(request())).json();
    assertEquals(await (await post(server, null, init())).json(), expected);
    const fromRequest = await splitFetch(request(), { packetSize: 4 });
    assertEquals(await fromRequest.json(), expected);
  }
});

longTest(
  "packets of any size and density of escapes arrive whole",
  async () => {
    for (const responsePacketSize of [15, 1_048_000, 3_000_000]) {
      using server = splitServer(echo, { responsePacketSize });
      for (const unit of ["\\", '"', "\x01", "\ufeff", 'a\\"\n']) {
        const body = utf8(
          unit.repeat(Math.min(responsePacketSize + 9, 1_100_000)),
        );
        const response = await post(server, body, { packetSize: 1_000_000 });
        assertBytes(await response.bytes(), body);
      }
    }
  },
);

test("splitFetch checks a stream against its length, and decodes gzip", async () => {
  using server = splitServer();
  for (const [length, word] of [[9, "longer"], [11, "shorter"]]) {
    const body = new Blob(["0123456789"]).stream();
    const headers = { "content-length": length };
    await assertRejects(() => post(server, body, { headers }), TypeError, word);
  }
  assertEquals(server.runs, 0);
  await eventually(server.isEmpty);
  const zipped = await post(server, await compress(utf8("zipped text")), {
    headers: { "content-encoding": "gzip" },
  });
  assertEquals(await zipped.text(), "zipped text");
});

test("splitFetch works in parallel, reads no further than asked, and reports", async () => {
  using server = splitServer(echo, { responsePacketSize: 4 });
  const peak = { POST: 0, GET: 0 };
  const progress = [];
  let active = 0;
  let reads = 0;
  const response = await post(server, "abcd".repeat(30), {
    concurrency: 3,
    onProgress: (event) => progress.push(event),
    async fetch(url, init) {
      peak[init.method] = Math.max(peak[init.method], ++active);
      if (init.method === "GET") reads++;
      const reply = await fetch(url, init);
      const bytes = await reply.bytes();
      active--;
      return new Response(bytes, reply);
    },
  });
  // The replies are in memory, so the client has acted on them before a timer fires.
  await eventually(() => reads >= 3 && active === 0);
  await sleep(0);
  assertEquals(reads, 3, "packets that were read ahead");
  assertEquals((await response.text()).length, 120);
  assertEquals(peak, { POST: 3, GET: 3 });
  const done = { bytes: 120, totalBytes: 120, packets: 30, totalPackets: 30 };
  assertEquals(progress[29], { phase: "upload", ...done });
  assertEquals(progress[59], { phase: "download", ...done });
});

test("an abort or a cancel at any point releases the transfer", async () => {
  using server = splitServer(echo, { responsePacketSize: 4 });
  const body = "abcd".repeat(20);
  for (const stopAt of [1, 10, 20, 25]) {
    const controller = new AbortController();
    let events = 0;
    const options = {
      signal: controller.signal,
      onProgress: () => ++events === stopAt && controller.abort(new URIError()),
    };
    await assertRejects(
      async () => (await post(server, body, options)).text(),
      URIError,
    );
    await eventually(server.isEmpty);
  }
  await (await post(server, body)).body.cancel();
  assert(await server.isEmpty());
  const signal = AbortSignal.timeout(20);
  await assertRejects(() => post(server, new ReadableStream(), { signal }));
});

test("splitFetch retries 429 and gateway errors, after Retry-After", async () => {
  using server = splitServer();
  using _ = skipBackOff();
  const failures = [429, 502, 503, 504];
  const times = [];
  const response = await post(server, "abcdefghijklmnop", {
    fetch(url, init) {
      const status = failures.shift();
      times.push(Date.now());
      if (!status) return fetch(url, init);
      const headers = status === 429 ? { "retry-after": "0.3" } : {};
      return Promise.resolve(new Response("busy", { status, headers }));
    },
  });
  assertEquals(await response.text(), "abcdefghijklmnop");
  assert(times[1] - times[0] >= 295);
});

test("a call that may have run the handler is repeated only when safe", async () => {
  using _ = skipBackOff();
  for (
    const [body, options, inner, runs] of [
      ["abcdefgh", {}, fetch, 1],
      ["ab", { keyed: true }, fetch, 1],
      ["ab", { method: "PUT" }, plainFetch, 2],
      ["ab", {}, fetch, 1],
      ["ab", {}, plainFetch],
      ["abcdefgh", {}, plainFetch],
    ]
  ) {
    using server = splitServer();
    const last = body.length > 4 ? /packet=1/ : /packet=0/;
    const sent = post(server, body, { ...options, fetch: losing(last, inner) });
    if (runs) assertEquals(await (await sent).text(), body);
    else await assertRejects(() => sent, SplitError, "keyed: true");
    assertEquals(server.runs, runs ?? 1);
  }
});

test("splitFetch speaks to a plain server, and mends a cut surrogate pair", async () => {
  using server = splitServer(echo, { responsePacketSize: 5 });
  const body = "plain 😀 protocol \0";
  const fetch = losing(/requestId=\d+&packet=1/, plainFetch);
  assertEquals(await (await post(server, body, { fetch })).text(), body);

  using utf16 = serve(({ url }) => {
    const currentPacket = Number(new URL(url).searchParams.get("packet"));
    const packet = "a😀b".substr(currentPacket * 2, 2);
    const envelope = { packet, status: "success", id: 0, currentPacket };
    return new Response(
      JSON.stringify({ ...envelope, maxPackets: 2 }, null, 2),
    );
  });
  assertEquals(await (await post(utf16, "")).text(), "a😀b");
});

test("errors say what went wrong and what to change", async () => {
  const redirect = { status: 301, headers: { location: "/new" } };
  for (
    const [reply, pattern] of [
      [() => new Response("<html>"), /does not speak.*withSplitRequests/],
      [() => Response.json({ status: "success" }), /does not speak/],
      [() => new Response("", { status: 413 }), /413.*lower packetSize/],
      [() => new Response("", redirect), /redirects to \/new/],
      [withSplitRequests(echo, { maxPackets: 1 }), /413.*maxPackets is 1/],
    ]
  ) {
    using server = serve(reply);
    const error = await assertRejects(() => post(server, "abcdefgh"));
    assert(error instanceof SplitError);
    assertMatch(error.message, pattern);
  }
  const url = `http://127.0.0.1:${freePort()}/`;
  await assertRejects(
    () => splitFetch(url, { retries: 1 }),
    SplitError,
    "reach",
  );
  await assertRejects(() => splitFetch(`${url}?Packet=1`), TypeError, "packet");
  await assertRejects(
    () => splitFetch(url, { packetSize: 0 }),
    RangeError,
    "packetSize",
  );
});

test("splitFetch follows a 308 on the same origin", async () => {
  const wrapped = withSplitRequests(echo);
  using server = serve((request) =>
    request.url.includes("/new")
      ? wrapped(request)
      : Response.redirect(request.url.replace("/?", "/new?"), 308)
  );
  assertEquals(await (await post(server, "moved body")).text(), "moved body");
});

test("the wrapper works inside Hono, behind CORS and auth", async () => {
  const wrapped = withSplitRequests(echo);
  const app = new Hono()
    .use(cors())
    .use(bearerAuth({ token: "token" }))
    .all("/", (context) => wrapped(context.req.raw, context.env));
  using server = serve(app.fetch);
  const body = randomBytes(2_500_000);
  const response = await post(server, body, {
    packetSize: 1_000_000,
    headers: { authorization: "Bearer token" },
    async fetch(url, init) {
      const reply = await fetch(url, init);
      assertEquals(reply.headers.get("access-control-allow-origin"), "*");
      return reply;
    },
  });
  assertBytes(await response.bytes(), body);
  const denied = await post(server, "no token");
  assertEquals([denied.status, await denied.text()], [401, "Unauthorized"]);
  const preflight = await fetch(`${server.url}/?maxPackets=2`, {
    method: "OPTIONS",
  });
  assertEquals(preflight.status, 204);
});
