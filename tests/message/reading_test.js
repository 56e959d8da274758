import {
  assert,
  assertEquals,
  assertRejects,
  assertStrictEquals,
  assertThrows,
} from "@std/assert";
import {
  Message,
  MultipartError,
  partsAsResponses,
  RequestMessage,
  ResponseMessage,
} from "../../mod.ts";
import { compress, utf8 } from "../support/bytes.js";
import { testWith } from "../support/harness.js";
import { outline, reread, typed } from "../support/message.js";
import { mapParts, responseOf } from "../support/multipart.js";
import { serve } from "../support/net.js";
import { BYTERANGES, byteranges } from "../support/ranges.js";

const embedded = (text) => typed("application/http", text).parts()[0];

Deno.test("embedded HTTP is read as batch services write it", () => {
  const [get, post] = ["GET", "POST"].map((
    method,
  ) => [method, "/a", "HTTP/1.1"]);
  const ok = [200, "OK", "HTTP/1.1"];
  const sized = (length) => ({ "content-length": String(length) });
  for (
    const [text, line, headers, content] of [
      ["POST /a HTTP/1.1\nX: y\n\nbody\n", post, { x: "y" }, "body\n"],
      ["GET /a", get, {}, ""],
      ["\r\nGET  /a \r\nX: y", get, { x: "y" }, ""],
      ["GET /a HTTP/1.1\r\nX: y\r\n", get, { x: "y" }, ""],
      ["GET /a HTTP/1.1\r\n\r\n\r\n", get, {}, ""],
      [
        "GET A?$filter=B eq 1 HTTP/1.0",
        ["GET", "A?$filter=B eq 1", "HTTP/1.0"],
        {},
        "",
      ],
      ["POST /a\nContent-Length: 2\n\n{}\r\n\r\n", post, sized(2), "{}"],
      ["HTTP/2 204\r\n\r\n\r\n", [204, "", "HTTP/2"], {}, ""],
      ["404 Not Found\n\nno", [404, "Not Found", "HTTP/1.1"], {}, "no"],
      ["HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n", ok, sized(9), ""],
      [
        "200 OK\nTransfer-Encoding: chunked\n\n2;x\r\nab\r\n1\r\nc\r\n0\r\n\r\n",
        ok,
        {},
        "abc",
      ],
      ["200 OK\nTransfer-Encoding: chunked\n\n{}", ok, {}, "{}"],
    ]
  ) {
    const part = embedded(text);
    assertEquals(outline(part), { line, headers, content }, text);
    assert(part instanceof (line[0] > 0 ? ResponseMessage : RequestMessage));
  }
});

Deno.test("a malformed message names its place in the tree", () => {
  const mixed = "multipart/mixed; boundary=x";
  for (
    const [type, body, code, place] of [
      ["message/http", "not a request", "malformed_message", "2.1"],
      ["message/http", "HTTP/1.1 OK", "malformed_message", "2.1"],
      [
        "message/http",
        "PUT /\nContent-Length: 9\n\nshort",
        "malformed_message",
        "2.1",
      ],
      [
        "message/http",
        "PUT /\nContent-Length: 2\n\nlong",
        "malformed_message",
        "2.1",
      ],
      [
        "message/http",
        "PUT /\nTransfer-Encoding: chunked\n\n9\nab",
        "malformed_message",
        "2.1",
      ],
      ["message/rfc822", "A: 1\nno header\n\n", "malformed_header", "2.1"],
      ["message/rfc822", `X: ${"y".repeat(40_000)}`, "header_too_large", "2.1"],
      ["multipart/mixed", "text", "invalid_boundary", "2.1"],
      [mixed, "text", "truncated_preamble", "2.1"],
      [
        mixed,
        "--x\n\n1\n--x\n\n2\n--x\nbad\n\n3\n--x--",
        "malformed_header",
        "2.1.3",
      ],
      [mixed, "--x\n\ncut", "truncated_body", "2.1.1"],
    ]
  ) {
    const second = new Message({ parts: [typed(type, body)] });
    const top = reread(new Message({ parts: [new Message(), second] }));
    const walk = () => [...top.walk()];
    assertEquals(
      assertThrows(walk, MultipartError, `part ${place})`).code,
      code,
    );
  }
});

Deno.test("depth and the number of parts are limited over the whole tree", () => {
  const nest = (depth) =>
    new Message(depth === 0 ? { body: "x" } : { parts: [nest(depth - 1)] });
  const count = (message, options) =>
    [...reread(message, options).walk()].length;
  assertEquals(count(nest(32)), 33);
  assertThrows(() => count(nest(33)), MultipartError, "maxDepth is 32");
  assertEquals(count(nest(50), { maxDepth: 50 }), 51);
  assertEquals(count(nest(5), { maxParts: 5 }), 6);
  assertThrows(
    () => count(nest(6), { maxParts: 5 }),
    MultipartError,
    "maxParts",
  );
});

Deno.test("from takes requests, responses, parts and plain objects", async () => {
  const init = { method: "PUT", headers: { x: "y" }, body: utf8("é") };
  const request = (await Message.from(new Request("http://a/b?c", init)))
    .toRequest();
  assertEquals(
    [request.method, request.url, [...request.headers], await request.text()],
    ["PUT", "http://a/b?c", [["x", "y"]], "é"],
  );
  const headers = [["set-cookie", "a=1"], ["set-cookie", "b=2"]];
  const source = new Response(null, {
    status: 204,
    statusText: "None",
    headers,
  });
  const response = (await Message.from(source)).toResponse();
  assertEquals(
    [
      response.status,
      response.statusText,
      [...response.headers],
      response.body,
    ],
    [204, "None", headers, null],
  );
  const [part] = await mapParts(
    responseOf("--b\nX: y\n\nz\n--b--"),
    (part) => Message.from(part),
  );
  assertEquals(outline(part), { line: [], headers: { x: "y" }, content: "z" });
  for (const body of ["z", utf8("z"), new Blob(["z"])]) {
    assertEquals((await Message.from({ headers: {}, body })).text(), "z");
  }
  assertEquals(typed("a/b; charset=latin1", Uint8Array.of(0xe9)).text(), "é");
  await assertRejects(() => Message.from(request), TypeError, "read already");
});

Deno.test("from refuses a large body early, and cancels it", async () => {
  for (
    const [headers, expected] of [[{}, 11], [{ "content-length": "1001" }, 0]]
  ) {
    let [pulls, cancelled] = [0, false];
    const body = new ReadableStream({
      pull: (out) => (pulls++, out.enqueue(new Uint8Array(100))),
      cancel: () => cancelled = true,
    }, { highWaterMark: 0 });
    const read = () => Message.from({ headers, body }, { maxTotalSize: 1000 });
    await assertRejects(read, MultipartError, "maxTotalSize is 1000");
    assertEquals([pulls, cancelled], [expected, true]);
  }
  const huge = { body: new Uint8Array(2 ** 26 + 1) };
  await assertRejects(() => Message.from(huge), MultipartError, "maxTotalSize");
});

testWith("net")(
  "from drops an encoding only if fetch has undone it",
  async () => {
    const packed = await compress(utf8("text"));
    using server = serve(() =>
      new Response(packed, { headers: { "content-encoding": "gzip" } })
    );
    for (
      const [headers, coding, body] of [
        [{}, null, utf8("text")],
        [{ "accept-encoding": "identity" }, "gzip", packed],
      ]
    ) {
      const message = await Message.from(await fetch(server.url, { headers }));
      assertEquals(message.body, body);
      assertEquals(message.headers.get("content-encoding"), coding);
      assertEquals(message.headers.get("content-length"), `${body.length}`);
    }
  },
);

Deno.test("a relative target is resolved against a base, the batch or Host", () => {
  const within = (text) => {
    const parts = [typed("application/http", text)];
    const batch = new RequestMessage({ url: "https://a/v1/$batch", parts });
    return batch.parts()[0].parts()[0];
  };
  for (
    const [request, base, expected] of [
      [within("GET Items(1)"), undefined, "https://a/v1/Items(1)"],
      [within("GET /x\nHost: b"), undefined, "https://a/x"],
      [within("GET //b/x"), undefined, "https://a//b/x"],
      [within("GET /\\b/x"), undefined, "https://a//b/x"],
      [within("GET /x"), "http://c/", "http://c/x"],
      [embedded("GET /x\nHost: b:81"), undefined, "http://b:81/x"],
    ]
  ) assertEquals(request.toRequest(base).url, expected);
  assertThrows(() => embedded("GET /x").toRequest(), TypeError, "base URL");
});

Deno.test("partsAsResponses gives each part the whole's status and headers", async () => {
  const body = byteranges([["bytes 0-1/9", "ab"], ["bytes 4-6/9", "efg"]]);
  const headers = { ...BYTERANGES, etag: '"1"', "content-length": body.length };
  const seen = await Array.fromAsync(
    partsAsResponses(new Response(body, { status: 206, headers })),
    async (part) => [part.status, ...part.headers.values(), await part.text()],
  );
  assertEquals(seen, [
    [206, "2", "bytes 0-1/9", "a/b", '"1"', "ab"],
    [206, "3", "bytes 4-6/9", "a/b", '"1"', "efg"],
  ]);

  const mixed = responseOf("--b\r\n\r\nbare\r\n--b--");
  mixed.headers.set("content-length", "18");
  const [bare] = await Array.fromAsync(partsAsResponses(mixed));
  assertEquals([...bare.headers], []);

  for (const whole of [new Response("a"), new Response(null, { headers })]) {
    const all = await Array.fromAsync(partsAsResponses(whole));
    assertEquals(all.length, 1);
    assertStrictEquals(all[0], whole);
  }
});

Deno.test("partsAsResponses streams, and cancels the source when left", async () => {
  let cancelled = false;
  const body = new ReadableStream({
    start: (out) => out.enqueue(utf8("--0001\r\n\r\nfirst\r\n--0001\r\n")),
    cancel: () => cancelled = true,
  });
  const endless = new Response(body, { headers: BYTERANGES });
  for await (const part of partsAsResponses(endless)) {
    assertEquals(await part.text(), "first");
    break;
  }
  assert(cancelled);
});
