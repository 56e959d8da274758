// What the handler sees, what passes by, and the options.
import { assert, assertEquals, assertThrows } from "@std/assert";
import { Buffer } from "node:buffer";
import {
  splitFetch,
  withResumableUploads,
  withSplitRequests,
} from "../../mod.ts";
import { testWith } from "../support/harness.js";
import {
  assertReply,
  assertThanked,
  chunked,
  client,
  direct,
  draft,
  PROTOCOLS,
  thank,
  TUS,
  uploadServer,
} from "../support/resumable.js";

const test = testWith("net");
const metadataOf = (fields) => ({
  "upload-metadata": Object.entries(fields)
    .map(([key, value]) => `${key} ${Buffer.from(value).toString("base64")}`)
    .join(),
});

Deno.test("the handler sees the creating request, less the protocol", async () => {
  for (const protocol of PROTOCOLS) {
    const seen = [];
    const wrapped = withResumableUploads(async (request, extra) => {
      const { method, url, headers } = request;
      seen.push([method, url, [...headers], await request.text(), extra]);
      return thank();
    });
    const url = "https://example.test/a/b?x=%20+&y";
    const send = direct((request) => wrapped(request, "extra"));
    const metadata = metadataOf({ filename: "a.txt", filetype: "text/plain" });
    const upload = await client(protocol, url, send).start(undefined, {
      ...protocol.appending(),
      ...protocol.checksum("ab"),
      ...metadata,
      authorization: "first",
    }, "ab");
    const last = { authorization: "last", "upload-length": 4 };
    assertThanked(await upload.finish(2, "cd", last), protocol);
    const headers = Object.entries({
      authorization: "last",
      "content-disposition": 'attachment; filename="a.txt"',
      "content-length": "4",
      "content-type": "text/plain",
      ...metadata,
    });
    assertEquals(seen, [["POST", url, headers, "abcd", "extra"]]);
  }
});

test("the draft keeps the method, the type and the coding", async () => {
  using server = uploadServer();
  const own = { "content-type": "image/png", "content-encoding": "gzip" };
  const { upload } = await server.speak(draft(8))
    .call("PUT", { "upload-complete": "?0", ...own });
  await upload.finish(0, "coded");
  const [{ method, headers, body }] = server.seen;
  assertEquals([method, body, headers], ["PUT", "coded", {
    ...headers,
    ...own,
  }]);
});

test("a hostile file name or type stays text", async () => {
  using server = uploadServer();
  const names = [
    'a"; filename="b',
    "a\r\nx: y",
    "../..\\a",
    "Zoë😀'(*)%41",
    "\0",
  ];
  for (const name of names) {
    await server.speak(TUS).create(0, metadataOf({ name, type: name }));
    const { headers } = server.seen.at(-1);
    const [, exact] =
      /^attachment; filename="[^"\\/%;]+"; filename\*=UTF-8''([\w.%~!-]+)$/
        .exec(headers["content-disposition"]);
    assertEquals(
      [decodeURIComponent(exact), headers["content-type"], headers.x],
      [name, "application/octet-stream", undefined],
    );
  }
});

Deno.test("other requests pass through untouched", () => {
  const wrapped = withResumableUploads((...args) => args);
  const others = [
    ["/", {}],
    ["/?resumableUpload=mine", { method: "PATCH", body: "a" }],
    ["/", { method: "POST", headers: { "upload-length": "1" } }],
    ["/", { method: "POST", headers: { "x-http-method-override": "PATCH" } }],
    ["/", { headers: { "tus-resumable": "1.0.0" } }],
    ["/", {
      method: "POST",
      headers: { "upload-complete": "?1", "upload-draft-interop-version": "3" },
    }],
  ];
  for (const [path, init] of others) {
    const request = new Request(`http://example.test${path}`, init);
    const [seen, extra] = wrapped(request, "extra");
    assert(seen === request && extra === "extra" && !request.bodyUsed);
  }
});

test("a piece without its upload never reaches the handler", async () => {
  using server = uploadServer();
  assertReply(await server.speak(TUS).finish(0, "a"), 404);
  assertReply(await server.speak(draft(8)).finish(0, "a"), 400);
  assertReply(await server.speak(draft(3)).create(1), 400, { text: /5 to 10/ });
  const parallel = { "upload-concat": "partial" };
  assertReply(await server.speak(TUS).create(0, parallel), 400, {
    text: /not offered/,
  });
  assertEquals(server.seen, []);
});

Deno.test("an upload's URL is right behind a proxy", async () => {
  const wrapped = withResumableUploads(thank);
  const outside = "https://example.test/api";
  const proxy = (url, init) =>
    direct(wrapped)(url.replace(outside, "http://inner.test:8000"), init);
  for (const path of ["/", "/a/", "/a:b", "//a//b", "/a%2Fb?c=/d?e"]) {
    const upload = await client(TUS, outside + path, proxy).start(1);
    assertEquals(upload.url.replace(/.resumableUpload=.*/, ""), outside + path);
    assertThanked(await upload.finish(0, "a"), TUS);
  }
});

test("OPTIONS is still the application's preflight", async () => {
  let status;
  const cors = { "access-control-allow-origin": "https://example.test" };
  using server = uploadServer({
    answer: () => new Response(null, { status, headers: cors }),
  });
  const files = server.speak(TUS);
  const preflight = { "access-control-request-method": "PATCH" };
  for (const target of [files, await files.start(1)]) {
    for (status of [204, 403, 405]) {
      assertReply(await target.call("OPTIONS", preflight), status, cors);
    }
  }
  assertReply(await files.call("OPTIONS"), 204, { "tus-version": "1.0.0" });
});

test("the wrappers stack in either order, on one store", async () => {
  const wrappers = [withSplitRequests, withResumableUploads];
  for (const [outer, inner] of [wrappers, wrappers.toReversed()]) {
    using server = uploadServer({
      wrap: (handler, options) => outer(inner(handler, options), options),
    });
    for (const protocol of PROTOCOLS) {
      const upload = await server.speak(protocol).start(2, {});
      await upload.append(0, "a");
      const init = { method: "POST", body: "split", packetSize: 4 };
      const response = await splitFetch(`${server.url}/files`, init);
      assertEquals(await response.text(), "Thanks");
      assertThanked(await upload.finish(1, "b"), protocol);
      assertEquals(server.seen.splice(0).map(({ body }) => body), [
        "split",
        "ab",
      ]);
    }
  }
});

test("an upload is its owner's alone, within a quota", async () => {
  for (const protocol of [TUS, draft(8)]) {
    using server = uploadServer({
      owner: (request) => request.headers.get("user"),
      maxOwnerTransfers: 1,
      maxOwnerBytes: 50_000,
    });
    const [ann, bob] = [{ user: "ann" }, { user: "bob" }];
    const files = server.speak(protocol);
    const upload = await files.start(1, ann);
    assertReply(await upload.head(bob), 404);
    assertReply(await upload.finish(0, "b", bob), 404);
    assertReply(await upload.call("DELETE", bob), 404);
    assertReply(await files.create(1, ann), 503, { text: /maxOwnerTransfers/ });
    assertReply(await files.create(50_001, bob), 413, {
      text: /maxOwnerBytes/,
    });
    assertReply(await files.create(1, bob), 201);
    assertThanked(await upload.finish(0, "a", ann), protocol);
    assertReply(await upload.call("GET", bob), 404);
  }
});

test("each limit refuses by its name", async () => {
  for (const protocol of [TUS, draft(8)]) {
    using server = uploadServer({
      maxRequestBytes: 10,
      maxAppendBytes: 4,
      maxPackets: 2,
      maxTransfers: 2,
    });
    const files = server.speak(protocol);
    const [upload, endless] = [await files.start(9), await files.start()];
    assertReply(await files.create(1), 503, { text: /maxTransfers/ });
    assertReply(await upload.append(0, "abcde"), 413, {
      text: /maxAppendBytes/,
      "upload-limit": protocol === TUS ? undefined : /max-append-size=4/,
    });
    await upload.append(0, "abcd");
    await upload.append(4, "e");
    assertReply(await upload.append(5, "f"), 413, { text: /maxPackets/ });
    assertReply(await endless.append(0, chunked("a".repeat(11))), 413, {
      text: /maxRequestBytes/,
    });
    assertEquals(server.seen, []);
  }
});

test("tus refuses bytes past the length, and keeps the upload", async () => {
  using server = uploadServer();
  const upload = await server.speak(TUS).start(2);
  for (const body of ["abc", chunked("abc")]) {
    assertReply(await upload.append(0, body), 413, { text: /length of 2/ });
  }
  assertThanked(await upload.append(0, "ab"), TUS);
  for (const body of ["c", chunked("c")]) {
    assertReply(await upload.append(2, body), 413);
  }
  assertThanked(await upload.append(2, chunked("")), TUS);
  assertEquals(server.bodies(), ["ab"]);
});

test("an upload expires, and its room is freed", async () => {
  for (const limit of ["idleTimeoutMs", "maxLifetimeMs"]) {
    using server = uploadServer({ [limit]: 60_000 });
    const upload = await server.speak(TUS).start(2);
    const { now } = Date;
    Date.now = () => now() + 61_000;
    try {
      assertReply(await upload.append(0, "ab"), 404, { text: /expired/ });
      assertEquals((await server.store.usage()).bytes, 0);
    } finally {
      Date.now = now;
    }
  }
});

test("each version of the draft has its own words", async () => {
  using server = uploadServer();
  const rows = [
    [5, "expires", 201, 201],
    [6, "expires", 201, 415],
    [7, "max-age", 204, 415],
    [8, "max-age", 204, 415],
  ];
  for (const [version, lifetime, typed, untyped] of rows) {
    const upload = await server.speak(draft(version)).start(9);
    assertReply(await upload.append(0, "a"), typed, {
      "upload-draft-interop-version": version,
      "upload-limit": RegExp(`, ${lifetime}=[23]\\d\\d$`),
    });
    const bare = { "content-type": undefined };
    assertReply(await upload.append(1, "b", bare), untyped);
  }
});

Deno.test("a bad option is named", () => {
  for (const options of [{ maxAppendBytes: -1 }, { store: { admit() {} } }]) {
    const [name] = Object.keys(options);
    assertThrows(() => withResumableUploads(thank, options), Error, name);
  }
});
