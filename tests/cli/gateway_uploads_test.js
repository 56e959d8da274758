import { assert, assertEquals, assertMatch, assertThrows } from "@std/assert";
import { splitFetch } from "../../mod.ts";
import { corsFor } from "../../src/cli/serve/cors.ts";
import { cliTest as test, startServe } from "../support/cli.js";
import { rawSocket, serve } from "../support/net.js";
import { tempDir } from "../support/process.js";

const TUS = { "tus-resumable": "1.0.0" };
const PAGE = "https://app.example";

async function call(url, method, headers, body) {
  const response = await fetch(url, { method, headers, body });
  const location = response.headers.get("location");
  return {
    status: response.status,
    headers: Object.fromEntries(response.headers),
    text: await response.text(),
    url: location && new URL(location, url).href,
  };
}

const create = ({ url }, length, headers) =>
  call(`${url}/files`, "POST", { ...TUS, "upload-length": length, ...headers });
const append = (url, offset, body, headers) =>
  call(url, "PATCH", {
    ...TUS,
    "upload-offset": offset,
    "content-type": "application/offset+octet-stream",
    ...headers,
  }, body);

function backend(headers) {
  const seen = [];
  const server = serve(async (request) => {
    const version = request.headers.get("tus-resumable");
    seen.push([request.method, version, await request.text()]);
    return new Response("saved", { headers });
  });
  return Object.assign(server, { seen });
}

test("without --resumable, tus is the backend's business", async () => {
  using upstream = backend();
  await using gateway = await startServe("--upstream", upstream.url);
  await create(gateway, 2, { origin: PAGE });
  await append(`${gateway.url}/?resumableUpload=tus.${"0".repeat(32)}`, 0, "a");
  const { headers } = await call(gateway.url, "OPTIONS", { origin: PAGE });
  assertEquals(upstream.seen, [
    ["POST", "1.0.0", ""],
    ["PATCH", "1.0.0", "a"],
    ["OPTIONS", null, ""],
  ]);
  assert(!/tus|access-control/.test(Object.keys(headers).join()));
});

test("--resumable shares the limits of split requests, and logs no id", async () => {
  using upstream = backend();
  await using gateway = await startServe(
    ...["--upstream", upstream.url, "--resumable", "--max-append-bytes", 3],
    ...["--max-request-bytes", 9, "--max-transfers", 1],
    ...["--idle-timeout", "2d", "--max-lifetime", "7d"],
  );
  assertEquals((await create(gateway, 10)).status, 413);
  const { url, headers } = await create(gateway, 4);
  const hoursLeft = (Date.parse(headers["upload-expires"]) - Date.now()) / 36e5;
  assertEquals(Math.round(hoursLeft), 48);
  const split = await call(`${gateway.url}/?maxPackets=2`, "POST", {}, "a");
  assertMatch(split.text, /maxTransfers/);
  assertEquals((await append(url, 0, "abcd")).status, 413);
  await append(url, 0, "abc");
  assertEquals((await append(url, 3, "d")).status, 204);
  assertEquals(upstream.seen, [["POST", null, "abcd"]]);
  assertEquals((await call(url, "GET")).text, "saved");
  await call(url, "OPTIONS");
  await call(url.replace("?", "%3F"), "GET");
  await call(url, "DELETE", TUS);
  await gateway.printed(
    /\(new upload\) 201[^]*\(upload from 3\) 204[^]*DELETE \/files \(upload\) 204/,
  );
  assert(!gateway.output().includes(url.slice(-32)), gateway.output());
});

test("draining lets an upload in memory finish, and refuses a new one", async () => {
  using upstream = backend();
  await using gateway = await startServe(
    ...["--upstream", upstream.url, "--resumable", "--cors", PAGE],
  );
  const { url } = await create(gateway, 2);
  const exit = gateway.kill();
  await gateway.printed(/Draining/);
  const { status, headers } = await create(gateway, 2, { origin: PAGE });
  assertEquals([status, headers["access-control-allow-origin"]], [503, PAGE]);
  assertEquals((await call(url, "HEAD", TUS)).status, 200);
  assertEquals((await append(url, 0, "ab")).status, 204);
  assertEquals((await call(url, "DELETE", TUS)).status, 204);
  assertEquals([(await exit).code, upstream.seen], [0, [["POST", null, "ab"]]]);
});

test("an upload on disk that outlasts the draining goes on after the restart", async () => {
  using dir = tempDir();
  using upstream = backend();
  const flags = [
    ...["--upstream", upstream.url, "--resumable", "--store-dir", dir.root],
    ...["--drain-timeout", "300ms"],
  ];
  await using first = await startServe(...flags);
  const { url } = await create(first, 3);
  await append(url, 0, "a");
  const target = url.replace(first.url, "");
  using stalled = await rawSocket(
    first.port,
    `PATCH ${target} HTTP/1.1\r\nHost: a\r\nTus-Resumable: 1.0.0\r\n` +
      "Content-Type: application/offset+octet-stream\r\nUpload-Offset: 1\r\n" +
      "Content-Length: 2\r\nExpect: 100-continue\r\n\r\n",
  );
  await stalled.readUntil(/100 Continue/);
  assertEquals((await first.kill()).code, 1);
  await using second = await startServe(...flags);
  assertEquals((await append(second.url + target, 1, "bc")).status, 204);
  assertEquals(upstream.seen, [["POST", null, "abc"]]);
});

test("--cors opens every kind of reply to the named origins alone", async () => {
  using upstream = backend({ "access-control-max-age": "1", "x-id": "7" });
  await using gateway = await startServe(
    ...["--upstream", upstream.url, "--resumable"],
    ...[
      "--cors",
      "HTTPS://App.Example:443/",
      "--cors",
      "capacitor://localhost",
    ],
  );
  const preflight = (origin) =>
    call(gateway.url, "OPTIONS", {
      origin,
      "access-control-request-method": "PATCH",
      "access-control-request-headers": "authorization,upload-offset",
    });
  for (const origin of [PAGE, "capacitor://localhost"]) {
    const { headers } = await preflight(origin);
    assertEquals(
      ["origin", "methods", "headers", "credentials"]
        .map((name) => headers[`access-control-allow-${name}`]),
      [origin, "PATCH", "authorization,upload-offset", "true"],
    );
  }
  assertEquals(upstream.seen, []);

  const origin = { origin: PAGE };
  const created = await create(gateway, 1, origin);
  for (
    const [{ headers }, name] of [
      [created, "location"],
      [await append(created.url, 5, "a", origin), "upload-offset"],
      [await append(created.url, 0, "a", origin), "x-id"],
      [await call(`${gateway.url}/?maxPackets=2`, "POST", origin, "a"), "type"],
      [await call(gateway.url, "GET", origin), "x-id"],
    ]
  ) {
    assertEquals(headers["access-control-allow-origin"], PAGE);
    assertMatch(headers["access-control-expose-headers"], RegExp(name));
    assertEquals(headers["access-control-max-age"], undefined);
  }
  assertEquals(await (await splitFetch(gateway.url)).text(), "saved");
  for (const other of [`${PAGE}.test`, "http://app.example", "null", "*"]) {
    const replies = [preflight(other), create(gateway, 1, { origin: other })];
    for (const { headers } of await Promise.all(replies)) {
      assertEquals(headers["access-control-allow-origin"], undefined);
      assertMatch(headers.vary, /Origin/);
    }
  }
  // Draining would wait for the transfers that were left open.
  await gateway.kill("SIGKILL");
});

test('--cors "*" allows no cookies, and serves a folder too', async () => {
  using dir = tempDir();
  await Deno.mkdir(dir.path("sub"));
  await Deno.writeTextFile(dir.path("sub/index.html"), "index");
  await using server = await startServe("--dir", dir.root, "--cors", "*");
  const { headers, text } = await call(`${server.url}/sub`, "GET", {
    origin: PAGE,
    range: "bytes=1-2",
  });
  assertEquals([text, headers["access-control-allow-origin"]], ["nd", "*"]);
  assertEquals(headers["access-control-allow-credentials"], undefined);
  assertMatch(headers["access-control-expose-headers"], /content-range/);
});

Deno.test("--cors refuses what no browser would send as its origin", () => {
  for (
    const text of [
      ...["null", "localhost:3000", "https://*.example", `${PAGE}/path`],
      ...[`${PAGE},${PAGE}`, `${PAGE}?a`, "https://me@app.example", "file:///"],
    ]
  ) assertThrows(() => corsFor([text]), Error, "--cors must be");
});

test("Location follows --public-url, or else the headers of a trusted proxy", async () => {
  using upstream = backend();
  const proxy = { "x-forwarded-proto": "https", "x-forwarded-host": "a.test" };
  await Promise.all([
    [[], [proxy, "./files"]],
    [["--public-url", "https://b.test"], [proxy, "https://b.test/files"]],
    [["--public-url", "https://b.test/up/", "--trust-proxy"], [
      proxy,
      "https://b.test/up/",
    ]],
    [
      ["--trust-proxy"],
      [proxy, "https://a.test/files"],
      [{
        ...proxy,
        "x-forwarded-host": "a.test:8443, inner",
        "x-forwarded-port": "1",
      }, "https://a.test:8443/files"],
      [
        { ...proxy, "x-forwarded-port": "444", "x-forwarded-prefix": "/api/" },
        "https://a.test:444/api/files",
      ],
      [
        { forwarded: 'for=x;Proto=https;host="[::1]:81", host=inner' },
        "https://[::1]:81/files",
      ],
      [{}, "./files"],
      [{ "x-forwarded-proto": "https" }, "./files"],
      [{ "x-forwarded-host": "a.test" }, "./files"],
      [{ ...proxy, "x-forwarded-proto": "ftp" }, "./files"],
    ],
  ].map(async ([flags, ...cases]) => {
    await using gateway = await startServe(
      "--upstream",
      upstream.url,
      "--resumable",
      ...flags,
    );
    for (const [sent, expected] of cases) {
      const { headers } = await create(gateway, 1, sent);
      assertEquals(headers.location.split("?resumableUpload=")[0], expected);
    }
  }));
});
