import {
  assert,
  assertEquals,
  assertMatch,
  assertStrictEquals,
  assertThrows,
} from "@std/assert";
import { splitFetch, withSplitRequests } from "../../mod.ts";
import { compress, cut, utf8 } from "../support/bytes.js";
import { rawSocket, serve } from "../support/net.js";
import { echo, KEY, splitServer } from "../support/split.js";
import { testWith } from "../support/harness.js";

const test = testWith("net");
const K = `&splitKey=${KEY}`;

Deno.test("standalone requests pass through as the same objects", () => {
  const response = new Response();
  for (
    const [query, method] of [
      [""],
      ["?a=1&packets=2&mypacket=3&x=packet"],
      ["?getResponse=false&responseId=1"],
      ["?release=true"],
      ["?splitKey=short&%zz=1"],
      ["?maxPackets=2", "OPTIONS"],
    ]
  ) {
    const request = new Request(`http://127.0.0.1/${query}`, { method });
    const handler = withSplitRequests((...args) => {
      assertStrictEquals(args[0], request);
      assertEquals(args.slice(1), ["info", 2]);
      return response;
    });
    assertStrictEquals(handler(request, "info", 2), response);
  }
});

test("a WebSocket upgrade passes through", async () => {
  using server = splitServer((request) => {
    const { socket, response } = Deno.upgradeWebSocket(request);
    socket.onmessage = ({ data }) => socket.send(`${data}!`);
    return response;
  });
  const socket = new WebSocket(`ws://127.0.0.1:${server.port}/?room=1`);
  socket.onopen = () => socket.send("hi");
  const { data } = await new Promise((resolve) => socket.onmessage = resolve);
  socket.close();
  assertEquals(data, "hi!");
});

test("the handler sees an ordinary request", async () => {
  using server = splitServer(async (request, info) =>
    Response.json({
      line: `${request.method} ${request.url}`,
      headers: ["x-from", "content-length", "content-encoding"]
        .map((name) => request.headers.get(name)),
      body: await request.text(),
      peer: info.remoteAddr.hostname,
    })
  );
  const [head, tail] = cut(utf8("€uro"), 2, 4);
  const { id } = await server.post(
    "/p?a=%7e+b&MAXPACKETS=2&&c&release=v2&P%61cket=0&a=%zz",
    await compress(head),
    { "x-from": "first", "content-encoding": "GZIP" },
  );
  const last = await server.post(`/p?REQUESTID=${id}&packet=1`, tail, {
    "x-from": "last",
  });
  assertEquals(JSON.parse(last.packet), {
    line: `POST ${server.url}/p?a=%7e+b&&c&release=v2&a=%zz`,
    headers: ["first", "6", null],
    body: "€uro",
    peer: "127.0.0.1",
  });
});

test("a GET of one packet is ordinary, and an empty answer is one packet", async () => {
  using server = splitServer(() => new Response(null, { status: 404 }));
  const reply = await server.get("packet=0&maxPackets=1");
  assertEquals([reply.code, reply.maxPackets, reply.packet], [200, 1, ""]);
});

test("answers are cut between characters, and keep a byte-order mark", async () => {
  for (
    const [responsePacketSize, body, packets] of [
      [4, "a😀é€", ["a", "😀", "é", "€"]],
      [4, "\ufeffa\ufeffb", ["\ufeffa", "\ufeffb"]],
      [1, "a😀b", ["a", "😀", "b"]],
      [3, '"\\\n\0\x1f\x7f', ['"\\\n', "\0\x1f\x7f"]],
      [undefined, "a".repeat(63_999) + "😀", ["a".repeat(63_999), "😀"]],
    ]
  ) {
    using server = splitServer(echo, { responsePacketSize });
    const first = await server.post("maxPackets=1", body);
    assertEquals(await server.packets(first), packets);
  }
});

test("an answer that is not UTF-8 needs a key, and is base64 throughout", async () => {
  using server = splitServer(echo, { responsePacketSize: 4 });
  for (const tail of [[0xff], [0xe2, 0x82], [0xed, 0xa0, 0x80]]) {
    const body = new Uint8Array([...utf8("text, then"), ...tail]);
    const plain = await server.post("maxPackets=1", body);
    assertMatch(`${plain.code} ${plain.message}`, /500.*UTF-8.*splitKey/);
    const key = K + tail.length;
    const first = await server.post(`maxPackets=1${key}`, body);
    assertEquals([first.encoding, first.httpStatus], ["base64", 200]);
    const bytes = (await server.packets(first, key))
      .flatMap((packet) => [...Uint8Array.fromBase64(packet)]);
    assertEquals(bytes, [...body]);
  }
});

test("malformed calls name their parameter or limit", async () => {
  using server = splitServer();
  for (
    const [query, code, name, headers] of [
      ...["x", "", "0", "-1", "1.5", "1e3", "0x2", "2&maxpackets=3"]
        .map((value) => [`maxPackets=${value}`, 400, "maxPackets"]),
      ["maxPackets=2&packet=x", 400, "packet"],
      ["packet=0", 400, "maxPackets"],
      ["requestId=1", 400, "packet"],
      ["requestId=%ff&packet=0", 400, "requestId"],
      ["getResponse=TRUE&responseId=x", 400, "responseId"],
      ["maxPackets=1&splitKey=short", 400, "splitKey"],
      ["maxPackets=100001", 413, "maxPackets is 100000"],
      [`maxPackets=${"9".repeat(400)}`, 413, "maxPackets"],
      ["maxPackets=1", 415, "Content-Encoding", { "content-encoding": "zstd" }],
      ["maxPackets=1", 400, "gzip", { "content-encoding": "gzip" }],
    ]
  ) {
    const reply = await server.post(query, "body", headers);
    assertEquals([reply.code, reply.status], [code, "error"], query);
    assert(reply.message.includes(name), reply.message);
  }
  assert(server.runs === 0 && await server.isEmpty());
});

test("a gzip packet that is cut short does not count", async () => {
  using server = splitServer();
  const whole = await compress(utf8("text ".repeat(1000)));
  for (const missing of [1, 8, 20]) {
    const reply = await server.post("maxPackets=1", whole.slice(0, -missing), {
      "content-encoding": "gzip",
    });
    assertEquals([reply.code, server.runs], [400, 0]);
  }
});

test("any failure of the handler is a 500 without details", async () => {
  const fail = () => {
    throw new Error("secret");
  };
  for (
    const handler of [
      fail,
      () => undefined,
      () => Response.error(),
      () => new Response(new ReadableStream({ pull: fail })),
      () => new Response(ReadableStream.from(["not bytes"])),
    ]
  ) {
    using server = splitServer(handler);
    const reply = await server.post("maxPackets=1");
    assertEquals([reply.code, reply.message], [500, "The handler failed"]);
    assert(server.errors.length === 1 && await server.isEmpty());
  }
});

test("a handler may reuse its buffer between chunks", async () => {
  function* chunks(buffer = new Uint8Array(3)) {
    for (const letter of utf8("abc")) yield buffer.fill(letter);
  }
  using server = splitServer(() => new Response(ReadableStream.from(chunks())));
  assertEquals((await server.post("maxPackets=1")).packet, "aaabbbccc");
});

test("a compressed answer travels decoded", async () => {
  const body = "text ".repeat(100);
  for (const format of ["gzip", "deflate", "brotli"]) {
    const headers = { "content-encoding": format.replace("otli", "") };
    const encoded = await compress(utf8(body), format);
    const handler = () => new Response(encoded, { headers });
    using backend = serve(handler);
    for (const answer of [handler, () => fetch(backend.url)]) {
      using server = splitServer(answer);
      assertEquals((await server.post("maxPackets=1")).packet, body);
      const response = await splitFetch(server.url);
      assertEquals(response.headers.get("content-encoding"), null);
      assertEquals(await response.text(), body);
    }
  }
});

Deno.test("a bad option is named", () => {
  for (
    const [name, value, type] of [
      ["responsePacketSize", 0, RangeError],
      ["maxTransfers", 1.5, RangeError],
      ["idleTimeoutMs", NaN, RangeError],
      ["maxPackets", "5", TypeError],
      ["ids", "uuid", TypeError],
      ["owner", "ann", TypeError],
      ["store", {}, TypeError],
    ]
  ) assertThrows(() => withSplitRequests(echo, { [name]: value }), type, name);
});

test("a call with an invalid Host is the client's fault", async () => {
  using server = splitServer();
  for (const host of ["a b", "a:x", "["]) {
    const head = `GET /?maxPackets=1 HTTP/1.1\r\nHost: ${host}\r\n\r\n`;
    using socket = await rawSocket(server.port, head);
    assertMatch(
      await socket.readUntil(/}/),
      /^HTTP\/1.1 400[^]*Host is invalid/,
    );
  }
  assertEquals(server.errors, []);
});
