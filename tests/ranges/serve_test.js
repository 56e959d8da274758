import {
  assert,
  assertEquals,
  assertNotEquals,
  assertRejects,
} from "@std/assert";
import { parseMultipart, serveRanges } from "../../mod.ts";
import { randomBytes, utf8 } from "../support/bytes.js";
import { eventually, testWith } from "../support/harness.js";
import { rawSocket, serve } from "../support/net.js";
import { tempDir } from "../support/process.js";

const test = testWith("read", "write", "net");
const TEXT = "0123456789";
const DATE = "Sun, 06 Nov 1994 08:49:37 GMT";
const EARLIER = "Sunday, 06-Nov-94 08:49:36 GMT";

/** The status, and then each Content-Range with its text. */
async function summarize(response) {
  const { status, headers } = response;
  const bytes = await response.clone().bytes();
  if (bytes.length > 0) {
    assertEquals(Number(headers.get("content-length")), bytes.length);
  }
  const parts = headers.get("content-type")?.startsWith("multipart/")
    ? parseMultipart(response, { strict: true })
    : [response];
  const describe = async (part) =>
    `${part.headers.get("content-range") ?? "all"} ${await part.text()}`.trim();
  return [status, ...await Array.fromAsync(parts, describe)].join(", ");
}

test("serveRanges answers every Range and condition from every source", async () => {
  using dir = tempDir();
  await Deno.writeTextFile(dir.path("a.txt"), TEXT);
  await Deno.utime(dir.path("a.txt"), 0, new Date(Date.parse(DATE) + 500));
  for (
    const [source, options] of [
      [dir.path("a.txt")],
      [new File([TEXT], "a", { lastModified: Date.parse(DATE) })],
      [utf8(TEXT), { headers: { "last-modified": DATE } }],
    ]
  ) {
    using server = serve((request) => serveRanges(request, source, options));
    const head = await fetch(server.url, {
      method: "HEAD",
      headers: { range: "bytes=0-0" },
    });
    const etag = head.headers.get("etag");
    assertEquals([head.status, head.headers.get("content-length"), etag[0]], [
      200,
      "10",
      '"',
    ]);
    const [ALL, ONE] = [`200, all ${TEXT}`, "206, bytes 1-1/10 1"];
    const range = "bytes=1-1";
    for (
      const [headers, expected] of [
        [{}, ALL],
        [{ range: "bytes=7-" }, "206, bytes 7-9/10 789"],
        [{ range: "Bytes=-2" }, "206, bytes 8-9/10 89"],
        [{ range: "bytes=-99" }, `206, bytes 0-9/10 ${TEXT}`],
        [{ range: `bytes=8-${"9".repeat(400)}` }, "206, bytes 8-9/10 89"],
        [{ range: "bytes=8-9, ,0-1" }, "206, bytes 8-9/10 89, bytes 0-1/10 01"],
        [
          { range: "bytes=8-8,1-3,2-4" },
          "206, bytes 8-8/10 8, bytes 1-4/10 1234",
        ],
        [{ range: "bytes=1-1,50-60" }, ONE],
        [{ range: "bytes=10-,-0" }, "416, bytes */10"],
        ...["items=0-1", "bytes=3-2", "bytes=a-b", "bytes=-", "bytes="].map((
          range,
        ) => [{ range }, ALL]),
        [{ range, "if-range": etag }, ONE],
        [{ range, "if-range": DATE }, ONE],
        ...[`W/${etag}`, '"other"', EARLIER, "1"].map((
          tag,
        ) => [{ range, "if-range": tag }, ALL]),
        [{ range, "if-none-match": `"x", W/${etag}` }, "304, all"],
        [{ "if-none-match": '"x"', "if-modified-since": DATE }, ALL],
        [{ "if-modified-since": "Sun Nov  6 08:49:37 1994" }, "304, all"],
        [{ "if-modified-since": EARLIER }, ALL],
        [{ "if-modified-since": "2999" }, ALL],
        [{ range: "bytes=99-", "if-match": `W/${etag}` }, "412, all"],
        [{ range, "if-match": etag, "if-unmodified-since": EARLIER }, ONE],
        [{ "if-unmodified-since": EARLIER }, "412, all"],
        [{ "if-unmodified-since": DATE }, ALL],
      ]
    ) {
      const response = await fetch(server.url, { headers });
      assertEquals(response.headers.get("etag"), etag);
      assertEquals(response.headers.get("last-modified"), DATE);
      assertEquals(
        await summarize(response),
        expected,
        JSON.stringify(headers),
      );
    }
  }
});

const ask = (source, range, method) =>
  serveRanges(
    new Request("http://127.0.0.1/", {
      method,
      headers: range ? { range } : {},
    }),
    source,
  );

test("serveRanges knows types, empty files, missing files and other methods", async () => {
  using dir = tempDir();
  await Deno.writeTextFile(dir.path("empty.html"), "");
  const empty = await ask(dir.path("empty.html"), "bytes=-5");
  assertEquals(empty.headers.get("content-type"), "text/html; charset=UTF-8");
  assertEquals(await summarize(empty), "200, all");
  assertEquals(
    await summarize(await ask(new Blob(), "bytes=0-")),
    "416, bytes */0",
  );
  for (const name of ["", "none", "empty.html/x", "a\0b", "n".repeat(300)]) {
    assertEquals((await ask(dir.path(name))).status, 404);
  }
  assertEquals((await ask(new Blob(), "", "POST")).status, 405);
  const tagOf = async (source) => (await ask(source)).headers.get("etag");
  assertNotEquals(await tagOf(new Blob(["a"])), await tagOf(new Blob(["b"])));
});

Deno.test("no Range header gets much more than the file", async () => {
  const content = randomBytes(10_000);
  const list = (count, spec) =>
    Array.from({ length: count }, (_, at) => spec(at));
  for (
    const specs of [
      list(2000, () => "0-"),
      list(900, (at) => `${at * 2}-${at * 2}`),
      list(5000, (at) => `${9999 - at * 2}-${9999 - at * 2}`),
      list(500, (at) => `${at}-${at + 5000}`),
    ]
  ) {
    const response = await ask(content, `bytes=${specs}`);
    assert(
      response.status === 206 && (await response.bytes()).length <= 12_048,
    );
  }
});

test("a file that changes while it is served fails the body", async () => {
  using dir = tempDir();
  await Deno.writeFile(dir.path("f"), randomBytes(1_000_000));
  await Deno.utime(dir.path("f"), 0, 0);
  const { body } = await ask(dir.path("f"));
  const reader = body.getReader();
  await reader.read();
  reader.releaseLock();
  await Deno.writeFile(dir.path("f"), randomBytes(1_000_000, 2));
  await assertRejects(() => Array.fromAsync(body), Error, "changed");
});

test("files are closed when the client leaves, and when it stays", async () => {
  using dir = tempDir();
  await Deno.writeFile(dir.path("f"), new Uint8Array(50_000_000));
  // Counts real handles: a closed file cannot be asked for its status.
  const { open } = Deno;
  const files = [];
  Deno.open = async (...args) => files[files.push(await open(...args)) - 1];
  const openCount = async () =>
    (await Promise.allSettled(files.map(async (file) => await file.stat())))
      .filter(({ status }) => status === "fulfilled").length;
  try {
    using server = serve((request) => serveRanges(request, dir.path("f")));
    for (const range of ["0-", "0-9,20-"]) {
      using socket = await rawSocket(
        server.port,
        `GET / HTTP/1.1\r\nHost: x\r\nRange: bytes=${range}\r\n\r\n`,
      );
      await socket.readUntil(/\0/);
      assertEquals(await openCount(), 1);
      socket.close();
      await eventually(async () => await openCount() === 0);
      await (await fetch(server.url, {
        headers: { range: `bytes=${range}99` },
      })).bytes();
      await eventually(async () => await openCount() === 0);
    }
  } finally {
    Deno.open = open;
  }
});

const answer = (headers, own) =>
  serveRanges(new Request("http://127.0.0.1/", { headers }), utf8(TEXT), {
    headers: own,
  });

Deno.test("a multipart answer has a CRLF before its first delimiter", async () => {
  const response = await answer({ range: "bytes=0-0,5-5" });
  assert((await response.text()).startsWith("\r\n--"));
});

Deno.test("an ETag may hold a comma", async () => {
  const etag = '"a, *,b"';
  for (
    const [headers, status, own = etag] of [
      [{ "if-none-match": `"x",W/${etag} , "y"` }, 304],
      [{ "if-none-match": etag }, 304, `W/${etag}`],
      [{ "if-none-match": "*" }, 304],
      [{ "if-none-match": '"a", "c, *,b"' }, 200],
      [{ "if-match": `"x,y", ${etag}` }, 200],
      [{ "if-match": "*" }, 200, `W/${etag}`],
      [{ "if-match": `W/${etag}` }, 412, `W/${etag}`],
      [{ "if-match": '"c, *,b"' }, 412],
      [{ "if-range": etag, range: "bytes=1-" }, 206],
    ]
  ) {
    const response = await answer(headers, { etag: own });
    assertEquals(response.status, status, JSON.stringify(headers));
  }
});

Deno.test("Last-Modified is never in the future", async () => {
  const future = new Date(Date.now() + 3_600_000);
  for (
    const { headers } of [
      await ask(new File([TEXT], "a", { lastModified: Number(future) })),
      await answer({}, { "last-modified": future.toUTCString() }),
    ]
  ) {
    assertEquals(headers.get("last-modified"), headers.get("date"));
    assert(Date.parse(headers.get("last-modified")) <= Date.now());
  }
});

Deno.test("an If-Range date counts only once its second is over", async () => {
  const { now } = Date;
  try {
    for (const [age, status] of [[0, 200], [999, 200], [1000, 206]]) {
      Date.now = () => Date.parse(DATE) + age;
      const headers = { range: "bytes=1-", "if-range": DATE };
      const response = await answer(headers, { "last-modified": DATE });
      assertEquals(response.status, status);
    }
  } finally {
    Date.now = now;
  }
});

Deno.test("the caller's caching headers never reach a 412 or 416", async () => {
  const own = {
    "cache-control": "public, max-age=60",
    "cdn-cache-control": "max-age=60",
    expires: DATE,
  };
  const [kept, dropped] = [Object.values(own), ["no-store", null, null]];
  for (
    const [headers, expected] of [
      [{ "if-match": '"x"' }, dropped],
      [{ range: "bytes=99-" }, dropped],
      [{ "if-none-match": "*" }, kept],
      [{ range: "bytes=1-" }, kept],
    ]
  ) {
    const response = await answer(headers, own);
    const sent = Object.keys(own).map((name) => response.headers.get(name));
    assertEquals(sent, expected);
  }
});
