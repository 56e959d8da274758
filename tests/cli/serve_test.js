import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { splitFetch } from "../../mod.ts";
import { assertBytes, compress, randomBytes, utf8 } from "../support/bytes.js";
import {
  assertFails,
  cliTest as test,
  piecewise,
  startServe,
} from "../support/cli.js";
import { eventually } from "../support/harness.js";
import { freePort, rawSocket, serve } from "../support/net.js";
import { tempDir } from "../support/process.js";
import { bodyThat } from "../support/ranges.js";
import { echo } from "../support/split.js";

/** Sends a request as it is written, and gives the whole reply. */
async function ask(server, line, headers = "Host: front\r\n", body = "") {
  const head = `${line} HTTP/1.1\r\n${headers}Connection: close\r\n\r\n`;
  using socket = await rawSocket(server.port, head + body);
  return await socket.readUntil(/never/);
}

/** A backend that notes each request. */
function backend(respond = () => new Response("ok")) {
  const seen = [];
  return Object.assign(
    serve(async (request) => {
      const { method, url, headers } = request;
      seen.push({
        method,
        url,
        headers: Object.fromEntries(headers),
        body: await request.text(),
      });
      return respond(request);
    }),
    { seen },
  );
}

test("the gateway joins packets for a backend, and logs no secret", async () => {
  using upstream = serve(echo);
  await using gateway = await startServe(
    "--upstream",
    upstream.url,
    "--max-request-bytes",
    "3MiB",
  );
  const body = randomBytes(3 * 2 ** 20);
  const response = await splitFetch(`${gateway.url}/save?token=t`, {
    method: "POST",
    body,
  });
  assertBytes(await response.bytes(), body);
  const over = { method: "POST", body: randomBytes(body.length + 1) };
  await assertRejects(
    () => splitFetch(gateway.url, over),
    Error,
    "maxRequestBytes",
  );
  await gateway.printed(
    /POST \/save \(packet 3\) 200 \d+ms[^]*\(answer 1, run of \d+\)[^]*\(release\)/,
  );
  assert(!/[?=]|\d{9}/.test(gateway.output()), gateway.output());
});

test("the gateway drops hop-by-hop headers, and sets forwarding ones", async () => {
  using upstream = backend(() =>
    new Response("ok", {
      headers: { connection: "x-hop", "x-hop": "1", "x-end": "1" },
    })
  );
  const sent =
    "Host: front\r\nConnection: X-Hop\r\nX-Hop: 1\r\nTE: trailers\r\n" +
    "Proxy-Authorization: a\r\nX-End: 1\r\nX-Forwarded-For: 10.0.0.1\r\nX-Forwarded-Proto: https\r\n";
  for (
    const [flags, chain, proto] of [
      [[], "127.0.0.1", "http"],
      [["--trust-proxy"], "10.0.0.1, 127.0.0.1", "https"],
    ]
  ) {
    await using gateway = await startServe(
      "--upstream",
      upstream.url,
      ...flags,
    );
    using socket = await rawSocket(
      gateway.port,
      `GET / HTTP/1.1\r\n${sent}\r\n`,
    );
    const reply = await socket.readUntil(/ok/);
    assert(/x-end/.test(reply) && !/x-hop/.test(reply), reply);
    assertEquals(upstream.seen.pop().headers, {
      connection: "keep-alive",
      host: `127.0.0.1:${upstream.port}`,
      via: "1.1 piecewise",
      "x-end": "1",
      "x-forwarded-for": chain,
      "x-forwarded-host": "front",
      "x-forwarded-proto": proto,
    });
  }
});

test("no path leads the gateway elsewhere, and no body becomes a request", async () => {
  using upstream = backend();
  using other = backend();
  await using gateway = await startServe("--upstream", `${upstream.url}/api/`);
  const host = `127.0.0.1:${other.port}`;
  for (
    const target of [
      `//${host}/`,
      `/\\${host}/`,
      `http://${host}/`,
      `/@${host}`,
      "/../x",
      "/%2e%2e/x",
    ]
  ) {
    await ask(gateway, `GET ${target}`, `Host: ${host}\r\n`);
    assert(upstream.seen.pop().url.startsWith(`${upstream.url}/api/`), target);
  }
  assertMatch(await ask(gateway, "GET /", "Host: a b\r\n"), /^HTTP\/1.1 400/);

  const inner = "GET /inner HTTP/1.1\r\nHost: x\r\n\r\n";
  for (const method of ["DELETE", "GET"]) {
    const length = `Host: x\r\nContent-Length: ${inner.length}\r\n`;
    await ask(gateway, `${method} /`, length, inner);
  }
  const chunked = `${inner.length.toString(16)}\r\n${inner}\r\n0\r\n\r\n`;
  await ask(
    gateway,
    "DELETE /",
    "Host: x\r\nTransfer-Encoding: chunked\r\n",
    chunked,
  );
  assertEquals(upstream.seen.map(({ body }) => body), [inner, inner]);
  assertEquals(other.seen, []);
});

test("the gateway passes redirects, cookies and encoded bodies on as they are", async () => {
  const packed = await compress(utf8("text"));
  const headers = [["content-encoding", "gzip"], ["location", "/there"], [
    "set-cookie",
    "a",
  ], ["set-cookie", "b"]];
  using upstream = backend(() =>
    new Response(packed, { status: 302, headers })
  );
  await using gateway = await startServe("--upstream", upstream.url);
  const init = {
    redirect: "manual",
    headers: { "accept-encoding": "identity" },
  };
  const response = await fetch(gateway.url, init);
  assertBytes(await response.bytes(), packed);
  assertEquals(
    [...response.headers].filter(([name]) => /enc|loc|cookie/.test(name)),
    headers,
  );
  const head = await fetch(gateway.url, { ...init, method: "HEAD" });
  assertEquals(head.headers.get("content-length"), `${packed.length}`);
  const split = await splitFetch(gateway.url);
  assertEquals([response.status, split.status, await split.text()], [
    302,
    302,
    "text",
  ]);
});

test("a backend that is down gives 502, and one that breaks off is not hidden", async () => {
  const port = freePort();
  await using gateway = await startServe(
    "--upstream",
    `http://127.0.0.1:${port}`,
  );
  for (const send of [fetch, splitFetch]) {
    const response = await send(gateway.url, {
      method: "POST",
      body: "a",
      retries: 1,
    });
    assertEquals([response.status, await response.text()], [
      502,
      "The backend did not answer\n",
    ]);
  }
  using _upstream = serve(
    () => new Response(bodyThat("break", utf8("half"))),
    port,
  );
  await assertRejects(async () => (await fetch(gateway.url)).text());
  await assertRejects(() => splitFetch(gateway.url), Error, "500");
  await gateway.printed(/piecewise: Cannot answer a request/);
  assert(!/^\s+at /m.test(gateway.output()), gateway.output());
});

test("a client that leaves ends the backend's request", async () => {
  let cancelled = false;
  using upstream = serve(() =>
    new Response(
      new ReadableStream({
        start: (out) => out.enqueue(utf8("a")),
        cancel: () => void (cancelled = true),
      }),
    )
  );
  await using gateway = await startServe("--upstream", upstream.url);
  await (await fetch(gateway.url)).body.cancel();
  await eventually(() => cancelled);
});

test("--dir serves ranges, and nothing outside the folder", async () => {
  using dir = tempDir();
  await Deno.mkdir(dir.path("www"));
  await Deno.writeTextFile(dir.path("www/é a.txt"), "0123456789");
  await Deno.writeTextFile(dir.path("www/index.html"), "index");
  await Deno.writeTextFile(dir.path("www-secret"), "secret");
  await Deno.symlink(dir.path("www-secret"), dir.path("www/link"));
  await Deno.symlink(dir.root, dir.path("www/up"));
  await using server = await startServe("--dir", dir.path("www"));
  const response = await fetch(`${server.url}/é a.txt`, {
    headers: { range: "bytes=2-4" },
  });
  assertEquals([response.status, await response.text()], [206, "234"]);
  assertEquals(await (await splitFetch(server.url)).text(), "index");
  for (
    const target of [
      "/../www-secret",
      "/..%2fwww-secret",
      "/%2e%2e/www-secret",
      "/..%5cwww-secret",
      "/link",
      "/up/www-secret",
      `/${dir.path("www-secret")}`,
      "/%00",
      "/%ff",
      "/none",
    ]
  ) assertMatch(await ask(server, `GET ${target}`), /^HTTP\/1.1 404/, target);

  assertFails(
    await piecewise(["serve", "--dir", dir.path("none")]),
    1,
    "not a folder",
  );
  assertFails(
    await piecewise(["serve", "--dir", dir.root, "--port", server.port]),
    1,
    "in use",
  );
});

test("SIGTERM lets requests and transfers finish, and refuses new ones", async () => {
  const gate = Promise.withResolvers();
  using upstream = backend(() => gate.promise.then(() => new Response("done")));
  await using gateway = await startServe("--upstream", upstream.url);
  const post = async (query) =>
    (await fetch(`${gateway.url}/?${query}`, { method: "POST", body: "a" }))
      .json();
  const { id } = await post("maxPackets=2");
  const slow = fetch(gateway.url);
  await eventually(() => upstream.seen.length === 1);
  const exit = gateway.kill();
  await gateway.printed(/Draining/);
  assertMatch((await post("maxPackets=2")).message, /shutting down/);
  const last = post(`requestId=${id}&packet=1`);
  gate.resolve();
  assertEquals([await (await slow).text(), (await last).packet], [
    "done",
    "done",
  ]);
  assertEquals((await exit).code, 0);
});

test("draining ends at its timeout", async () => {
  using upstream = backend(() => new Promise(() => {}));
  await using gateway = await startServe(
    "--upstream",
    upstream.url,
    "--drain-timeout",
    "100ms",
  );
  const stuck = assertRejects(() => fetch(gateway.url));
  await eventually(() => upstream.seen.length === 1);
  assertEquals((await gateway.kill()).code, 1);
  await stuck;
});
