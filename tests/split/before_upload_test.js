// `beforeUpload`: no way of opening a transfer gets round it, and its refusal ends the upload at once.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { SplitError, splitFetch } from "../../mod.ts";
import {
  assertBytes,
  compress,
  cut,
  randomBytes,
  utf8,
} from "../support/bytes.js";
import { testWith } from "../support/harness.js";
import { counting, echo, KEY, post, splitServer } from "../support/split.js";

const test = testWith("net");

const BYTES = randomBytes(5000);
const FILE_HEADERS = {
  "content-type": "video/mp4",
  "content-disposition": 'attachment; filename="dawn.mp4"',
};
const describe = ({ method, url, headers }) => ({
  method,
  url,
  headers: [...headers],
});

/** A server whose hook notes each request in `seen`, and gives what `judge` does. */
function screened(judge, handler = echo) {
  const seen = [];
  const beforeUpload = (request) => (seen.push(request), judge(request));
  return Object.assign(splitServer(handler, { beforeUpload }), { seen });
}

/** Makes the client act as on a page of another origin. */
function inBrowser() {
  Object.assign(globalThis, {
    isSecureContext: true,
    origin: "http://127.0.0.1:1",
  });
  return {
    [Symbol.dispose]() {
      delete globalThis.isSecureContext;
      delete globalThis.origin;
    },
  };
}

const stream = () => ReadableStream.from(cut(BYTES, 100));
/** Each way in which `splitFetch` opens a transfer, with the length that it can tell. */
const ways = () => [
  ["one packet", { body: BYTES }, "5000"],
  ["counted", { body: BYTES, packetSize: 1000 }, "5000"],
  ["a short stream", { body: stream() }, "5000"],
  ["a stream", { body: stream(), packetSize: 1000 }, null],
  ["a stream with a length", {
    body: stream(),
    packetSize: 1000,
    headers: { ...FILE_HEADERS, "content-length": "5000" },
  }, "5000"],
  ["resumable", { body: BYTES, packetSize: 1000, resumeKey: "a" }, "5000"],
  [
    "a resumable stream",
    { body: stream(), packetSize: 1000, resumeKey: "b" },
    null,
  ],
];

test("the hook sees, once, the head that the handler gets", async () => {
  for (const [way, options, length] of ways()) {
    for (const query of ["", "?a=b%20c&splitLength=7"]) {
      if (query && options.body instanceof ReadableStream) continue;
      let handled;
      using server = screened(() => {}, (request) => {
        handled = describe(request);
        return echo(request);
      });
      const response = await splitFetch(`${server.url}/${query}`, {
        method: "PUT",
        headers: FILE_HEADERS,
        ...options,
      });
      assertBytes(await response.bytes(), BYTES);
      assertEquals(server.seen.length, 1, way);
      const [seen] = server.seen;
      assertEquals([seen.body, seen.headers.get("content-length")], [
        null,
        length,
      ], way);
      assertEquals(
        seen.headers.get("content-disposition"),
        FILE_HEADERS["content-disposition"],
      );
      seen.headers.set("content-length", "5000");
      assertEquals(describe(seen), handled, way);
    }
  }
});

test("splitFetch gives a refusal as an answer, after one call with a body", async () => {
  const refusals = [[413, utf8("too lärge")], [403, randomBytes(50)], [
    503,
    utf8(""),
  ], [204, null]];
  for (const [status, body] of refusals) {
    using server = screened(() =>
      new Response(body, { status, headers: { "x-why": "no" } })
    );
    for (const [way, options] of ways()) {
      const fetch = counting();
      const response = await post(server, undefined, { ...options, fetch });
      assertEquals(
        [response.status, response.headers.get("x-why"), response.url],
        [status, "no", `${server.url}/`],
        way,
      );
      assertBytes(await response.bytes(), body ?? utf8(""));
      assertEquals(
        fetch.calls.filter(({ url }) => url.includes("maxPackets")).length,
        1,
        way,
      );
      assert(await server.isEmpty(), way);
    }
    assertEquals(server.runs, 0);
  }
});

test("a refusal ends padded and growing requests too", async () => {
  using _ = inBrowser();
  using server = screened(() => new Response("no", { status: 413 }));
  for (const size of [100_000, 30_000_000]) {
    const fetch = counting();
    const response = await post(server, new Uint8Array(size), { fetch });
    assertEquals([response.status, await response.text()], [413, "no"]);
    assert(fetch.sentBytes() <= 100_000);
    assertEquals(
      server.seen.splice(0).map(({ headers }) => headers.get("content-length")),
      [String(size)],
    );
  }
  assert(await server.isEmpty());
});

test("a page spends a call on opening only where the server screens", async () => {
  using _ = inBrowser();
  const body = new File([new Uint8Array(24_000_000)], "a.mp4", {
    type: "video/mp4",
  });
  const ignoring = () => new Response();
  using open = splitServer(ignoring);
  using screening = screened(() => {}, ignoring);
  for (const [server, isEmpty] of [[open, false], [screening, true]]) {
    const sizes = [];
    const response = await post(server, body, {
      fetch(url, init) {
        if (url.includes("maxPackets=open")) {
          sizes.push(new Blob([init.body ?? ""]).size);
        }
        return fetch(url, init);
      },
    });
    await response.bytes();
    assertEquals(sizes[0] === 0, isEmpty);
  }
  assertEquals(
    screening.seen.map(({ headers }) => headers.get("content-type")),
    ["video/mp4"],
  );
});

test("the hook never sees the offset or the length that an opening packet tells", async () => {
  using server = screened(() => {});
  const query =
    `a=b&packet=1&maxPackets=open&splitOffset=3&splitLength=9&splitKey=${KEY}`;
  await (await fetch(`${server.url}/?${query}`, {
    method: "POST",
    body: "abc",
  })).bytes();
  assertEquals(server.seen.map(({ url }) => url), [`${server.url}/?a=b`]);
});

test("a plain client that goes on after a refusal reaches no other transfer", async () => {
  using server = splitServer(echo, {
    ids: "sequential",
    beforeUpload: ({ url }) =>
      url.includes("bad") ? new Response("no") : undefined,
  });
  const send = async (query, body) =>
    (await fetch(`${server.url}/?${query}&maxPackets=2`, {
      method: "POST",
      body,
    })).json();
  const good = await send("packet=0", "a");
  const bad = await send("bad&packet=0", "x");
  assertEquals(
    (await send(`bad&requestId=${bad.id}&packet=1`, "y")).status,
    "error",
  );
  assertEquals((await send(`requestId=${good.id}&packet=1`, "b")).packet, "ab");
});

test("a refusal cancels an endless stream", async () => {
  using server = screened(() => new Response("no", { status: 415 }));
  for (const resumeKey of [undefined, "key"]) {
    let [pulls, isCancelled] = [0, false];
    const body = new ReadableStream({
      pull: (controller) => (pulls++, controller.enqueue(new Uint8Array(1000))),
      cancel: () => void (isCancelled = true),
    });
    const response = await post(server, body, { packetSize: 1000, resumeKey });
    assertEquals([response.status, await response.text(), isCancelled], [
      415,
      "no",
      true,
    ]);
    assert(pulls <= 3, `${pulls} pulls`);
  }
});

/** Opens a transfer in each way that the protocol has, and gives the replies. */
async function openEveryWay(server) {
  const gzip = [await compress(utf8("abc")), { "content-encoding": "gzip" }];
  const replies = [];
  for (const key of ["", `&splitKey=${KEY}`, `&splitKey=resume.${KEY}`]) {
    const queries = ["maxPackets=1", "maxPackets=3", "maxPackets=3&packet=2"];
    if (key) queries.push("maxPackets=open", "maxPackets=open&packet=4");
    for (const query of queries) {
      replies.push(
        await server.post(query + key, "abc"),
        await server.post(query + key, ...gzip),
        await server.get(query + key),
      );
    }
  }
  assertEquals([server.seen.length, server.runs], [replies.length, 0]);
  assert(await server.isEmpty());
  return replies;
}

test("no way of opening a transfer gets round a refusal", async () => {
  using server = screened(() => new Response("no", { status: 403 }));
  for (const { packet, answer } of await openEveryWay(server)) {
    assertEquals(packet ?? atob(answer.body), "no");
  }
});

test("a hook that throws, or gives no Response, refuses", async () => {
  for (
    const judge of [
      () => Promise.reject(new Error("secret")),
      () => false,
      () => "yes",
    ]
  ) {
    using server = screened(judge);
    const replies = await openEveryWay(server);
    assert(
      replies.every(({ code, json }) =>
        code === 500 && !json.includes("secret")
      ),
    );
    assertEquals(server.errors.length, replies.length);
    await assertRejects(
      () => post(server, BYTES),
      SplitError,
      "could not check",
    );
  }
});

test("a request that differs from the approved one is screened again", async () => {
  using server = screened(({ method, url, headers }) => {
    const isBad = method === "PUT" || url.includes("bad") ||
      headers.has("x-bad") || headers.get("content-length") > 3;
    if (isBad) return new Response("no", { status: 403 });
  });
  const cases = [["abcd", ""], ["abc", "&bad"], ["abc", "", { "x-bad": "1" }], [
    "abc",
    "",
    {},
    200,
  ]];
  for (const [at, [body, query, headers, status = 403]] of cases.entries()) {
    const key = `splitKey=${KEY}${at}`;
    const { id } = await server.post(
      `maxPackets=open&splitLength=3&${key}`,
      body,
    );
    const reply = await server.post(
      `requestId=${id}&packet=1&maxPackets=end&${key}${query}`,
      "",
      headers,
    );
    assertEquals(reply.httpStatus, status);
  }
  const key = `splitKey=keep.length-2.${KEY}`;
  const { id } = await server.post(`maxPackets=2&${key}`, "ab");
  assertEquals(
    (await server.post(`requestId=${id}&packet=1&${key}`, "cd")).httpStatus,
    403,
  );
  assertEquals(server.runs, 1);
});

test("a first packet that is repeated after the run gets the handler's answer", async () => {
  using server = screened(() =>
    server.runs > 0 ? new Response("exists", { status: 409 }) : undefined
  );
  for (let turn = 0; turn < 2; turn++) {
    const reply = await server.post(`maxPackets=1&splitKey=keep.${KEY}`, "abc");
    assertEquals([reply.httpStatus, reply.packet, server.runs], [
      200,
      "abc",
      1,
    ]);
  }
});

test("later packets tell their offsets only where the server offers that", async () => {
  using server = splitServer();
  for (const offset of [true, false]) {
    for (const [way, options] of ways()) {
      const fetch = async (url, init) => {
        const query = new URL(url).searchParams;
        if (query.has("requestId") && init.body.length > 0) {
          assertEquals(query.has("splitOffset"), offset, way);
          const start = Number(query.get("splitOffset"));
          if (offset) {
            assertBytes(
              init.body,
              BYTES.subarray(start, start + init.body.length),
            );
          }
        }
        const envelope = await (await globalThis.fetch(url, init)).json();
        if (envelope.offers) envelope.offers.offset = offset;
        return Response.json(envelope);
      };
      const response = await post(server, undefined, {
        ...options,
        fetch,
        retries: 0,
      });
      assertBytes(await response.bytes(), BYTES);
    }
  }
});
