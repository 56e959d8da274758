import { assert, assertEquals, assertMatch } from "@std/assert";
import { assertBytes, randomBytes } from "../support/bytes.js";
import { cliTest as test, startServe } from "../support/cli.js";
import { eventually, sleep } from "../support/harness.js";
import { freePort, rawSocket, serve } from "../support/net.js";

const next = (socket, type) =>
  new Promise((resolve) =>
    socket.addEventListener(type, resolve, { once: true })
  );

const upgrade = (path, headers = "") =>
  `GET ${path} HTTP/1.1\r\nHost: front\r\nConnection: keep-alive, Upgrade\r\nUpgrade: WebSocket\r\n` +
  `Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n${headers}\r\n`;

/** A gateway before a backend that gives each WebSocket to `onSocket`. */
async function gatewayTo(onSocket) {
  const upstream = serve((request) => {
    if (request.url.endsWith("/private")) {
      return new Response("sign in", {
        status: 401,
        headers: { "www-authenticate": "Bearer" },
      });
    }
    const seen = { url: request.url, ...Object.fromEntries(request.headers) };
    const { socket, response } = Deno.upgradeWebSocket(request, {
      protocol: seen["sec-websocket-protocol"]?.split(/, */).at(-1),
    });
    response.headers.append("set-cookie", "id=1");
    socket.binaryType = "arraybuffer";
    socket.onopen = () => onSocket(socket, seen);
    return response;
  });
  const gateway = await startServe("--upstream", `${upstream.url}/api`);
  gateway.status.then(upstream[Symbol.dispose]);
  return gateway;
}

test("WebSockets carry headers, a subprotocol, and messages of both kinds", async () => {
  await using gateway = await gatewayTo((socket, seen) => {
    socket.send(JSON.stringify(seen));
    socket.onmessage = ({ data }) => socket.send(data);
  });
  const socket = new WebSocket(`${gateway.url}/chat?requestId=secret`, {
    protocols: ["a", "b"],
    headers: { cookie: "c=1", origin: "https://app.test" },
  });
  socket.binaryType = "arraybuffer";
  const seen = JSON.parse((await next(socket, "message")).data);
  assertMatch(seen.url, /\/api\/chat\?requestId=secret$/);
  assertEquals(
    [socket.protocol, seen.cookie, seen.origin, seen["x-forwarded-for"]],
    ["b", "c=1", "https://app.test", "127.0.0.1"],
  );
  for (const text of ["é😀", ""]) {
    socket.send(text);
    assertEquals((await next(socket, "message")).data, text);
  }
  for (const bytes of [randomBytes(3), randomBytes(3e6)]) {
    socket.send(bytes);
    assertBytes(new Uint8Array((await next(socket, "message")).data), bytes);
  }
  const [{ code }, exit] = await Promise.all([
    next(socket, "close"),
    gateway.kill(),
  ]);
  assertEquals([code, exit.code], [1001, 0]);
  assert(!gateway.output().includes("secret"), gateway.output());
});

test("close codes pass both ways, after the last message", async () => {
  const closes = [];
  await using gateway = await gatewayTo((socket, { url }) => {
    const code = Number(url.split("/").at(-1));
    if (!code) {
      return socket.onclose = (end) => closes.push([end.code, end.reason]);
    }
    socket.send("last");
    socket.close(code, "é");
  });
  for (const code of [1000, 1008, 1011, 4321]) {
    const socket = new WebSocket(`${gateway.url}/${code}`);
    const [last, end] = await Promise.all([
      next(socket, "message"),
      next(socket, "close"),
    ]);
    assertEquals([last.data, end.code, end.reason], ["last", code, "é"]);
  }
  for (const how of [[4000, "bye"], []]) {
    const socket = new WebSocket(gateway.url);
    await next(socket, "open");
    socket.close(...how);
    await Promise.all([next(socket, "close"), eventually(() => closes.length)]);
    assertEquals(closes.pop(), [how[0] ?? 1005, how[1] ?? ""]);
  }
  (await rawSocket(gateway.port, upgrade("/")).then(async (socket) => {
    assertMatch(
      await socket.readUntil(/\r\n\r\n/),
      /^HTTP\/1.1 101[^]*set-cookie: id=1/,
    );
    return socket;
  })).close();
  await eventually(() => closes.length);
});

test("a refused WebSocket gets the backend's answer, or 502", async () => {
  await using gateway = await gatewayTo(() => {});
  using refused = await rawSocket(gateway.port, upgrade("/private"));
  assertMatch(
    await refused.readUntil(/sign in/),
    /^HTTP\/1.1 401[^]*Bearer[^]*sign in/,
  );
  await using lonely = await startServe(
    "--upstream",
    `http://127.0.0.1:${freePort()}`,
  );
  using failed = await rawSocket(lonely.port, upgrade("/"));
  assertMatch(await failed.readUntil(/answer/), /^HTTP\/1.1 502/);
});

test("a client that does not read holds the backend back", async () => {
  const [piece, total] = [new Uint8Array(2 ** 20), 100];
  let sent = 0;
  await using gateway = await gatewayTo(async (socket) => {
    while (sent < total && socket.readyState === socket.OPEN) {
      if (socket.bufferedAmount > 0) await sleep(1);
      else sent++, socket.send(piece);
    }
  });
  using socket = await Deno.connect({
    hostname: "127.0.0.1",
    port: gateway.port,
  });
  await socket.write(new TextEncoder().encode(upgrade("/")));
  await eventually(() => sent > 0);
  await eventually(async () => {
    const before = sent;
    await sleep(200);
    return sent === before;
  }, 60_000);
  assert(sent < total, `${sent}`);
  for (let read = 0; read < total * piece.length;) {
    const count = await socket.read(new Uint8Array(2 ** 18));
    assert(count, "It was cut off");
    read += count;
  }
});

test("a handshake keeps its target, and an unknown version gets 426", async () => {
  const urls = [];
  await using gateway = await gatewayTo((_, { url }) => urls.push(url));
  for (const version of ["8", "99", "13, 8", ""]) {
    using socket = await rawSocket(
      gateway.port,
      upgrade("/").replace("Version: 13", `Version: ${version}`),
    );
    assertMatch(
      await socket.readUntil(/\r\n\r\n/),
      /^HTTP\/1.1 426[^]*sec-websocket-version: 13/,
    );
  }
  using _ = await rawSocket(gateway.port, upgrade("/{a}?name='Ann'"));
  await eventually(() => urls.length);
  assertEquals(urls.map((url) => url.split("/api")[1]), ["/{a}?name='Ann'"]);
});
