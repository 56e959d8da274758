// A short body is never taken for a whole one, by either wrapper or by a form.
import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { Hono } from "hono";
import { gzipSync } from "node:zlib";
import {
  parseFormData,
  SplitError,
  splitFetch,
  withResumableUploads,
  withSplitRequests,
} from "../../mod.ts";
import { utf8 } from "../support/bytes.js";
import { eventually, sleep, testWith } from "../support/harness.js";
import { CUTS, openStream, sendCut, tracked } from "../support/http2.js";
import { serve } from "../support/net.js";
import { client, draft, PROTOCOLS, TUS } from "../support/resumable.js";
import { counting, KEY } from "../support/split.js";

const test = testWith("net");
const START = utf8("a=" + "b".repeat(498));
const FORM = { "content-type": "application/x-www-form-urlencoded" };
const EMPTY = { "content-length": 0 };

/** A wrapper on loopback, whose handler notes each body. */
function site(wrap, options, inFront = (handler) => handler) {
  const [bodies, errors] = [[], []];
  const handler = tracked(inFront(wrap(async (request) => {
    bodies.push(await request.text());
    return new Response("ok");
  }, { onError: (error) => errors.push(error), ...options })));
  return Object.assign(serve(handler), { handler, bodies, errors });
}

test("a packet that is cancelled over HTTP/2 runs no handler", async () => {
  // The cancel may also come while the server is still busy with the head.
  for (const owner of [undefined, () => sleep(15)]) {
    using server = site(withSplitRequests, { owner });
    const url = `${server.url}/?maxPackets=1`;
    const gzip = { "content-encoding": "gzip" };
    for (const cut of CUTS) {
      for (
        const request of [
          { bytes: START },
          { bytes: [] },
          // Each member of a gzip stream is whole by itself.
          { bytes: gzipSync(START), headers: gzip },
        ]
      ) await sendCut(server.handler, url, request, cut);
    }
    assertEquals([server.bodies, server.errors], [[], []]);
  }
});

test("a body without a length that ends properly is taken", async () => {
  using server = site(withSplitRequests);
  const url = `${server.url}/?maxPackets=1`;
  using stream = await openStream(url, "POST", {}, START);
  await stream.end();
  await eventually(() => server.handler.ended === 1);
  assertEquals(server.bodies.map(utf8), [START]);
});

test("a cancelled repeat leaves the packet that was acknowledged", async () => {
  for (const cut of CUTS) {
    using server = site(withSplitRequests);
    const url = `${server.url}/?maxPackets=2&splitKey=${KEY}`;
    const post = async (query, body) =>
      (await fetch(url + query, { method: "POST", body })).json();
    const { id } = await post("", "x".repeat(2000));
    await sendCut(server.handler, url, { bytes: START }, cut);
    await post(`&requestId=${id}&packet=1`, "y");
    assertEquals(server.bodies, ["x".repeat(2000) + "y"]);
  }
});

test("a last append that is cancelled keeps its start, and completes nothing", async () => {
  for (const protocol of [TUS, draft(6), draft(8)]) {
    for (const cut of CUTS) {
      using server = site(withResumableUploads);
      const { upload } = await client(protocol, server.url).call(
        "POST",
        protocol.creating(protocol === TUS ? 2000 : undefined),
      );
      const headers = {
        ...protocol.always,
        ...protocol.appending(true),
        "upload-offset": 0,
      };
      const request = { method: "PATCH", headers, bytes: START };
      await sendCut(server.handler, upload.url, request, cut);
      assertEquals(server.bodies, []);
      assertEquals((await upload.call("HEAD"))["upload-offset"], "500");
    }
  }
});

test("a whole request of the draft that is cancelled runs no handler", async () => {
  using server = site(withResumableUploads);
  const request = { headers: { "upload-complete": "?1" }, bytes: START };
  for (const cut of CUTS) {
    await sendCut(server.handler, server.url, request, cut);
  }
  assertEquals(server.bodies, []);
});

test("a form that is cancelled is an error", async () => {
  const codes = [];
  const handler = tracked(async (request) => {
    codes.push(await parseFormData(request).catch((error) => error.code));
    return new Response();
  });
  using server = serve(handler);
  const multipart = {
    headers: { "content-type": "multipart/form-data; boundary=b" },
    bytes: utf8('--b\r\nContent-Disposition: form-data; name="a"\r\n\r\nb'),
  };
  for (const cut of CUTS) {
    await sendCut(handler, server.url, { headers: FORM, bytes: START }, cut);
    await sendCut(handler, server.url, multipart, cut);
  }
  assertEquals(codes, Array(2 * CUTS.length).fill("truncated_body"));
});

const inHono = (middleware) => (handler) =>
  new Hono().use(async (context, next) => {
    await middleware(context.req);
    await next();
  }).all("*", (context) => handler(context.req.raw)).fetch;

/** As an adapter for Node makes a request, after `express.urlencoded()`. */
const spent = (makeBody) => (handler) => async (request) => {
  const { url, method, headers } = request;
  if (method === "GET" || method === "HEAD") return handler(request);
  await request.bytes();
  return handler(new Request(url, { method, headers, body: makeBody() }));
};

const heldReaders = [];
const READERS = [
  inHono((request) => request.text()),
  inHono((request) => heldReaders.push(request.raw.body?.getReader())),
  spent(() => ReadableStream.from([])),
  spent(() => null),
];

test("a body that something in front has read is a lasting error", async () => {
  for (const inFront of READERS) {
    using server = site(withSplitRequests, {}, inFront);
    const fetch = counting();
    const init = { method: "POST", headers: FORM, body: START, fetch };
    const { status } = await assertRejects(
      () => splitFetch(server.url, init),
      SplitError,
      "Something in front of the wrapper has read the request's body",
    );
    assertEquals([status, server.bodies, server.errors.length], [500, [], 1]);
    assertEquals(fetch.calls.filter(({ bytes }) => bytes).length, 1);

    using uploads = site(withResumableUploads, {}, inFront);
    for (const protocol of PROTOCOLS) {
      const upload = await client(protocol, uploads.url).start(3, EMPTY);
      const reply = await upload.finish(0, "abc");
      assertEquals(reply.status, 500);
      assertMatch(reply.text, /in front of the wrapper has read/);
    }
    assertEquals(uploads.bodies, []);
    assert(uploads.errors.every(({ message }) => /in front/.test(message)));
    assertEquals(uploads.errors.length, PROTOCOLS.length);
    await Promise.allSettled(heldReaders.map((reader) => reader?.cancel()));
  }
});

Deno.test("so is one without a length, where Node's request tells", async () => {
  const handler = withSplitRequests(() => new Response(), { onError() {} });
  for (const [readableDidRead, status] of [[true, 500], [false, 200]]) {
    const request = new Request("http://127.0.0.1/?maxPackets=1", {
      method: "POST",
      headers: { "transfer-encoding": "chunked" },
      body: ReadableStream.from([]),
    });
    const reply = await handler(request, { incoming: { readableDidRead } });
    assertEquals(reply.status, status);
  }
});
