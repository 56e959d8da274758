import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { splitFetch } from "../../mod.ts";
import { utf8 } from "../support/bytes.js";
import {
  assertFails,
  cliTest as test,
  piecewise,
  startServe,
} from "../support/cli.js";
import { eventually, sleep } from "../support/harness.js";
import { CUTS, openStream } from "../support/http2.js";
import { rawSocket, serve } from "../support/net.js";
import { tempDir } from "../support/process.js";
import { rawBackend, reply } from "../support/raw_backend.js";

const KEY = "keep.0123456789abcdef";
const summary = async (response) => [response.status, await response.text()];

test("a request without a body is not chunked, and Via and Host go along", async () => {
  using upstream = rawBackend((head, socket) => reply(socket, 200, head));
  await using gateway = await startServe(
    "--upstream",
    upstream.url,
    "--keep-host",
  );
  for (const method of ["DELETE", "OPTIONS", "POST", "PUT", "PATCH", "PURGE"]) {
    using socket = await rawSocket(
      gateway.port,
      `${method} / HTTP/1.1\r\nHost: front\r\nVia: 1.1 edge\r\nConnection: close\r\n\r\n`,
    );
    const [own, seen] = (await socket.readUntil(/never/)).split("\r\n\r\n");
    assertMatch(own, /^via: 1.1 piecewise/m);
    assertMatch(seen, /^host: front\r[^]*^via: 1.1 edge, 1.1 piecewise/m);
    const split = await (await splitFetch(gateway.url, { method })).text();
    assert(!/chunked/i.test(seen + split), seen + split);
  }
});

test("an early refusal reaches the client, however the backend then behaves", async () => {
  using upstream = rawBackend(async (head, socket) => {
    if (head.includes("/unframed")) {
      await socket.write(utf8("HTTP/1.0 413 X\r\n\r\ntoo large"));
    } else await reply(socket, 413, "too large");
    if (!head.includes("/stay")) socket.close();
  });
  await using gateway = await startServe("--upstream", upstream.url);
  const init = { method: "POST", body: new Uint8Array(12e6) };
  for (const path of ["/close", "/unframed", "/stay"]) {
    for (const send of [fetch, splitFetch]) {
      assertEquals(await summary(await send(gateway.url + path, init)), [
        413,
        "too large",
      ], path);
    }
  }
});

test("a kept connection that the backend drops repeats only what is safe", async () => {
  using upstream = rawBackend((_, socket, turn) =>
    turn === 0 ? reply(socket, 200, "ok") : socket.close()
  );
  await using gateway = await startServe("--upstream", upstream.url);
  for (let turn = 0; turn < 3; turn++) {
    assertEquals(await summary(await fetch(gateway.url)), [200, "ok"]);
  }
  // A POST that was sent again would get 200 on a new connection.
  const posts = [];
  while (posts.length < 5 && !posts.includes(502)) {
    posts.push(
      (await summary(await fetch(gateway.url, { method: "POST" })))[0],
    );
  }
  assert(posts.includes(502), `${posts}`);
});

test("--upstream-timeout bounds the backend's silence, and not the client's", async () => {
  using upstream = serve(async (request) => {
    if (request.url.endsWith("/echo")) {
      return new Response(await request.text());
    }
    if (!request.url.endsWith("/half")) await new Promise(() => {});
    return new Response(
      new ReadableStream({ start: (out) => out.enqueue(utf8("a")) }),
    );
  });
  await using gateway = await startServe(
    "--upstream",
    upstream.url,
    "--upstream-timeout",
    "700ms",
  );
  const slowly = ReadableStream.from(async function* () {
    yield utf8("a");
    await sleep(1000);
    yield utf8("b");
  }());
  const unread = { method: "POST", body: new Uint8Array(20e6) };
  const late = [504, "The backend did not answer in time\n"];
  const [answers] = await Promise.all([
    Promise.all([
      fetch(gateway.url).then(summary),
      splitFetch(gateway.url, unread).then(summary),
      fetch(`${gateway.url}/echo`, { method: "POST", body: slowly }).then(
        summary,
      ),
    ]),
    assertRejects(async () => (await fetch(`${gateway.url}/half`)).text()),
  ]);
  assertEquals(answers, [late, late, [200, "ab"]]);
});

test("a split request waits for a slow backend, which runs once", async () => {
  const gate = Promise.withResolvers();
  let runs = 0;
  using upstream = serve(() =>
    gate.promise.then(() => new Response(`${++runs}`))
  );
  await using gateway = await startServe("--upstream", upstream.url);
  const sent = splitFetch(gateway.url, {
    method: "POST",
    body: "a",
    stallTimeoutMs: 300,
  });
  await gateway.printed(/\(status\) 200/);
  gate.resolve();
  assertEquals([await (await sent).text(), runs], ["1", 1]);
});

test("the log names each kind of call, and no key", async () => {
  using dir = tempDir();
  await using server = await startServe("--dir", dir.root);
  const aside = "getResponse=true&responseId=-1";
  for (
    const [query, words] of [
      ["packet=0&maxPackets=open", "packet 0, open"],
      ["requestId=7&packet=12&maxPackets=end", "end after 12"],
      [`${aside}&splitAsk=status`, "status"],
      [`${aside}&splitAsk=resume`, "resume"],
      [`${aside}&splitAsk=list&packet=1000`, "list from 1000"],
      [
        "getResponse=true&responseId=7&packet=1&splitRun=9",
        "answer 1, run of 9",
      ],
      ["getResponse=true&responseId=7&packet=2", "answer 2"],
      [`${aside}&release=true`, "release"],
      [`packet=${KEY}`, "malformed call"],
    ]
  ) {
    const url = `${server.url}/a?${query}&splitKey=${KEY}`;
    await (await fetch(url, { method: "POST" })).text();
    await server.printed(RegExp(`POST /a \\(${words}\\) \\d+ \\d+ms`));
  }
  assert(!server.output().includes(KEY.slice(5)), server.output());
});

test("--store-dir keeps transfers over SIGTERM, and lets a handler finish", async () => {
  using dir = tempDir();
  const gate = Promise.withResolvers();
  const seen = [];
  using upstream = serve(async (request) => {
    seen.push(await request.text());
    await gate.promise;
    return new Response(`got ${seen.at(-1)}`);
  });
  const flags = ["--upstream", upstream.url, "--store-dir", dir.path("store")];
  const post = async ({ url }, query, body, signal) =>
    (await fetch(`${url}/?${query}`, { method: "POST", body, signal })).json();

  await using first = await startServe(...flags);
  assertFails(
    await piecewise(["serve", "-p", 0, ...flags]),
    1,
    dir.path("store"),
  );
  const { id } = await post(first, "maxPackets=2", "a");
  const leave = new AbortController();
  const left = assertRejects(() =>
    post(first, `maxPackets=1&splitKey=${KEY}`, "c", leave.signal)
  );
  await eventually(() => seen.length === 1);
  leave.abort();
  await left;
  const exit = first.kill();
  await first.printed(/Draining/);
  await sleep(200);
  gate.resolve();
  assertEquals((await exit).code, 0);

  await using second = await startServe(...flags);
  const repeated = await post(second, `maxPackets=1&splitKey=${KEY}`, "c");
  const finished = await post(second, `requestId=${id}&packet=1`, "b");
  assertEquals([repeated.packet, finished.packet, seen], ["got c", "got ab", [
    "c",
    "ab",
  ]]);
});

test("--store-dir brings larger limits, unless a flag sets them", async () => {
  using dir = tempDir();
  for (
    const [flags, limit] of [[[], 64 * 2 ** 30], [[
      "--max-request-bytes",
      "1MB",
    ], 1e6]]
  ) {
    await using server = await startServe(
      "--dir",
      dir.root,
      "--store-dir",
      dir.path("s"),
      ...flags,
    );
    const status =
      `getResponse=true&responseId=-1&splitAsk=status&splitKey=${KEY}`;
    assertMatch(
      await (await fetch(`${server.url}/?${status}`)).text(),
      RegExp(`"maxRequestBytes":${limit}\\b`),
    );
  }
});

test("flags that do not go together are named", async () => {
  const s3 = "--redis redis://127.0.0.1:1 --s3 http://127.0.0.1:1/b";
  const env = { AWS_REGION: "", AWS_DEFAULT_REGION: "", AWS_ACCESS_KEY_ID: "" };
  await Promise.all([
    ["--store-dir a --redis b", "either --store-dir or --redis"],
    ["--store-dir a --s3 b", "either --store-dir or --s3"],
    ["--s3 b --max-stored-bytes 1GB", "--max-stored-bytes needs --redis"],
    ["--s3 b --owner a --max-owner-transfers 1", "keeps no totals"],
    [`${s3} --sweep-every 1h`, "only for --s3 without --redis"],
    ["--s3-region r", "needs --s3"],
    [s3, "AWS_REGION"],
    [`${s3} --s3-region r`, "AWS_ACCESS_KEY_ID"],
    ["--upstream-timeout 1s", "need --upstream"],
    ["--resumable", "--resumable needs --upstream"],
    ["--max-append-bytes 1MB", "needs --resumable"],
    ["--public-url https://a.test", "--public-url needs --resumable"],
    ["--resumable --public-url /files", "--public-url must be"],
    ["--before-upload http://127.0.0.1:1", "--before-upload needs --upstream"],
    ["--before-upload /check", "--before-upload must be"],
    ["--rerun-on 503", "--rerun-on needs --upstream"],
    ["--cors app.example", "--cors must be"],
  ].map(async ([line, words]) =>
    assertFails(
      await piecewise(`serve --dir . ${line}`.split(" "), { env }),
      2,
      words,
    )
  ));
});

test("--dir redirects a folder to its slash, on the same host", async () => {
  using dir = tempDir();
  await Deno.mkdir(dir.path("sub/é:x"), { recursive: true });
  await Deno.writeTextFile(dir.path("sub/index.html"), "index");
  await using server = await startServe("--dir", dir.root);
  for (
    const [path, query] of [["/sub", "?a=1"], ["//sub", ""], [
      "/sub/%C3%A9:x",
      "",
    ]]
  ) {
    const url = server.url + path;
    const moved = await fetch(url + query, { redirect: "manual" });
    assertEquals(
      [await summary(moved), new URL(moved.headers.get("location"), url).href],
      [[301, ""], `${url}/${query}`],
    );
  }
  assertEquals(await summary(await fetch(`${server.url}/sub`)), [200, "index"]);
});

test("a body that is cancelled over HTTP/2 breaks off at the backend too", async () => {
  const outcomes = [];
  let begun = 0;
  using upstream = serve(async (request) => {
    begun++;
    outcomes.push(await request.text().catch(() => "broke off"));
    return new Response();
  });
  await using gateway = await startServe("--upstream", upstream.url);
  for (const [turn, { length, code }] of CUTS.entries()) {
    const headers = { "content-length": length };
    using stream = await openStream(gateway.url, "POST", headers, utf8("cut"));
    await eventually(() => begun > turn);
    await stream.reset(code);
    await eventually(() => outcomes.length > turn);
  }
  assertEquals(outcomes, CUTS.map(() => "broke off"));
});
