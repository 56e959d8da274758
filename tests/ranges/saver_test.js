import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { brotliCompressSync, deflateRawSync } from "node:zlib";
import { DownloadError, RangeSaver } from "../../mod.ts";
import {
  assertBytes,
  compress,
  cut,
  randomBytes,
  text,
  utf8,
} from "../support/bytes.js";
import { testWith } from "../support/harness.js";
import { serve } from "../support/net.js";
import { tempDir } from "../support/process.js";
import {
  bodyThat,
  BYTERANGES,
  byteranges,
  fileServer,
  shortened,
} from "../support/ranges.js";

const test = testWith("read", "write", "net");
const OLD = "............";

const partial = (range, body, headers) =>
  new Response(body, {
    status: 206,
    headers: { "content-range": range, ...headers },
  });
const multipart = (body) =>
  new Response(body, { status: 206, headers: BYTERANGES });
const whole = (body, status = 200) =>
  new Response(body, { status, headers: { "content-length": body.length } });

/** Saves into a file that holds OLD, and gives the saver, the file and any error. */
async function save(response, options, wrap = (file) => file) {
  using dir = tempDir();
  await Deno.writeTextFile(dir.path("f"), OLD);
  using file = await Deno.open(dir.path("f"), { write: true });
  const saver = new RangeSaver(wrap(file), options);
  const error = await saver.save(response).catch((error) => error);
  const bytes = await Deno.readFile(dir.path("f"));
  return { saver, error, bytes, content: text(bytes) };
}

test("RangeSaver writes each kind of response at its offsets", async () => {
  const truncate = true;
  const twoParts = () =>
    multipart(byteranges([["bytes 6-7/9", "GH"], ["bytes 1-2/9", "BC"]]));
  const slice = { headers: { "content-range": "bytes 2-3/9" } };
  const echoed = {
    headers: { "content-range": "bytes 2-3/4", "content-length": 4 },
  };
  for (
    const [response, options, content, ranges, length] of [
      [partial("bytes 2-4/9", "CDE"), {}, "..CDE.......", [[2, 4]], 9],
      [partial("bytes=2-4/9", "CDE"), { truncate }, "..CDE....", [[2, 4]], 9],
      [
        partial("2-4/14", "CDE"),
        { truncate },
        "..CDE.......\0\0",
        [[2, 4]],
        14,
      ],
      [partial("bytes 2-4/*", "CDE"), { truncate }, "..CDE.......", [[2, 4]]],
      [partial("bytes 2-4/9", "CDE"), { truncate, delta: 2 }, "....CDE....", [[
        2,
        4,
      ]], 9],
      [partial("bytes 2-4/9", "CDE"), { truncate, delta: -2 }, "CDE....", [[
        2,
        4,
      ]], 9],
      [twoParts(), { truncate }, ".BC...GH.", [[1, 2], [6, 7]], 9],
      [whole("ABC"), {}, "ABC.........", [[0, 2]], 3],
      [whole("ABC", 203), { truncate, delta: 1 }, ".ABC", [[0, 2]], 3],
      [new Response("ABC"), { truncate }, "ABC", [[0, 2]], 3],
      [whole(""), { truncate }, "", [], 0],
      [new Response("CD", slice), { requirePartial: true }, "..CD........", [[
        2,
        3,
      ]], 9],
      [new Response("ABCD", echoed), {}, "ABCD........", [[0, 3]], 4],
      [new Response(null, { status: 204 }), { truncate }, OLD, []],
      [new Response(null, { status: 304 }), { truncate }, OLD, []],
      [
        new Response("page", {
          status: 416,
          headers: { "content-range": "bytes */5" },
        }),
        { truncate },
        OLD,
        [],
        5,
      ],
    ]
  ) {
    const { saver, ...result } = await save(response, options);
    assertEquals(
      [
        result.error,
        result.content,
        saver.ranges,
        saver.length,
        saver.incomplete,
      ],
      [undefined, content, ranges, length, false],
    );
  }
  const { saver } = await save(twoParts());
  assertEquals([saver.type, saver.written], ["a/b", 4]);
  assertEquals(saver.partHeaders.map((part) => part.get("content-range")), [
    "bytes 6-7/9",
    "bytes 1-2/9",
  ]);
});

test("RangeSaver refuses before it touches the file", async () => {
  const gzip = { "content-encoding": "gzip" };
  for (
    const [response, options, cause] of [
      [partial("bytes 0-1/*", "AB"), { requireLength: true }, /requireLength/],
      [new Response("AB"), { requireLength: true }, /requireLength/],
      [
        multipart(byteranges([["bytes 0-1/*", "AB"]])),
        { requireLength: true },
        /requireLength/,
      ],
      [whole("AB"), { requirePartial: true }, /requirePartial/],
      [new Response(null, { status: 304 }), { requireResource: true }, /304/],
      [whole("page", 404), {}, /404 Not Found/],
      [whole("page", 201), {}, /201/],
      [partial("bytes 1-2/9", "AB"), { delta: -2 }, /delta -2/],
      [partial("bytes 0-1/9", "AB", gzip), {}, /gzip.*allowEncoded/],
      [whole("AB", 206), {}, /no Content-Range/],
      [partial("items 0-1/9", "AB"), {}, /no Content-Range in bytes/],
      [partial("bytes 3-2/9", "AB"), {}, /first byte after/],
      [partial("bytes 8-9/9", "AB"), {}, /past its total/],
      [partial("bytes 0-1/9", "ABC", { "content-length": 3 }), {}, /longer/],
    ]
  ) {
    const { error, content, saver } = await save(response, {
      truncate: true,
      ...options,
    });
    assert(cause.test(error?.message), `${error} does not match ${cause}`);
    assertEquals([content, saver.written], [OLD, 0]);
  }
  assertEquals((await save(whole("", 503))).error.status, 503);
  const allowed = await save(partial("bytes 0-1/9", "AB", gzip), {
    allowEncoded: true,
  });
  assertEquals(allowed.content, "AB..........");
  assertThrows(() => new RangeSaver({}), TypeError, "seek");
});

test("a broken body keeps what arrived, and never counts wrong bytes", async () => {
  const good = ["bytes 0-1/99", "AB"];
  const cutOff = byteranges([good, ["bytes 4-8/99", "EFGHI"]]).slice(0, -14);
  for (const size of [1, 1000]) {
    const stream = (ending, data) =>
      bodyThat(ending, typeof data === "string" ? utf8(data) : data, size);
    const parts = (...list) =>
      multipart(stream("close", byteranges([good, ...list])));
    for (
      const [response, code, ranges, untouchedFrom] of [
        [partial("bytes 2-8/99", stream("break", "CDE")), "incomplete", [[
          2,
          4,
        ]], 5],
        [partial("bytes 2-8/99", stream("close", "CDE")), "incomplete", [[
          2,
          4,
        ]], 5],
        [
          partial("bytes 2-4/99", stream("close", "ABCDE")),
          "invalid_range",
          [],
          5,
        ],
        [multipart(stream("break", cutOff)), "incomplete", [[0, 1], [4, 6]], 7],
        [multipart(stream("close", cutOff)), "incomplete", [[0, 1], [4, 6]], 7],
        [parts(["bytes 4-5/99", "EFG"]), "invalid_range", [[0, 1]], 6],
        [parts(["bytes 4-8/99", "EF"]), "invalid_range", [[0, 1]], 9],
        [parts(["bytes 4-50/99", "EF"]), "incomplete", [[0, 1]], 99],
        [parts(["bytes 4-5/98", "EF"]), "invalid_range", [[0, 1]], 2],
      ]
    ) {
      const { error, saver, content } = await save(response, {
        truncate: true,
      });
      assert(error instanceof DownloadError, String(error));
      assertEquals([error.code, saver.ranges, saver.incomplete], [
        code,
        ranges,
        true,
      ]);
      assertEquals(content.slice(untouchedFrom), OLD.slice(untouchedFrom));
    }
  }
});

test("a part may contain its own boundary", async () => {
  const data = "\r\n--0001--\r\n";
  const { saver, content } = await save(
    multipart(byteranges([["bytes 0-11/12", data]])),
  );
  assertEquals([content, saver.ranges], [data, [[0, 11]]]);
});

test("resuming by the file's size works after any break", async () => {
  using dir = tempDir();
  using server = fileServer(async (_, honest, { log }) =>
    log.length === 1
      ? shortened(await honest({ range: null }), 0.1)
      : log.length === 2
      ? shortened(await honest(), 0.5)
      : honest()
  );
  await Deno.writeFile(dir.path("f"), new Uint8Array(500_000));
  using file = await Deno.open(dir.path("f"), { write: true });
  const saver = new RangeSaver(file, { truncate: true });
  const resume = async () => {
    const headers = { range: `bytes=${(await file.stat()).size}-` };
    await saver.save(await fetch(server.url, { headers }));
  };
  await assertRejects(resume, DownloadError);
  await assertRejects(resume, DownloadError);
  await resume();
  await resume();
  assertBytes(await Deno.readFile(dir.path("f")), server.content);
  assertEquals([saver.ranges, saver.written], [[[0, 999_999]], 1_000_000]);
});

test("a 200 that fetch decoded is saved whole", async () => {
  const content = utf8("compressible ".repeat(10_000));
  const body = await compress(content);
  using server = serve(() =>
    new Response(body, { headers: { "content-encoding": "gzip" } })
  );
  const { saver, bytes } = await save(await fetch(server.url), {
    truncate: true,
  });
  assertBytes(bytes, content);
  assertEquals(saver.length, content.length);
});

const RANGED = { headers: { range: "bytes=12-" } };
const codedServer = (body, coding, { type = "a/b", chunked } = {}) =>
  serve(() =>
    new Response(chunked ? bodyThat("close", body) : body, {
      headers: { "content-encoding": coding, "content-type": type },
    })
  );

test("a compressed 200 gives the entity, whether or not fetch decoded it", async () => {
  for (const content of [utf8("text ".repeat(99)), randomBytes(200_000)]) {
    const gzip = await compress(content);
    for (
      const [coding, body, shape] of [
        ["gzip", gzip],
        ["gzip", gzip, { chunked: true }],
        ["gzip", gzip, { type: "application/octet-stream" }],
        ["gzip", gzip, { type: "application/gzip" }],
        ["X-Gzip", gzip],
        ["UTF-8, gzip", gzip],
        ["deflate", await compress(content, "deflate")],
        ["deflate", deflateRawSync(content)],
        ["br", brotliCompressSync(content)],
        ["UTF-8", content],
      ]
    ) {
      using server = codedServer(body, coding, shape);
      for (const init of [RANGED, {}]) {
        const response = await fetch(server.url, init);
        const { saver, bytes, error } = await save(response, {
          truncate: true,
        });
        assertEquals(error, undefined, coding);
        assertBytes(bytes, content);
        assertEquals([saver.length, saver.incomplete], [content.length, false]);
      }
    }
  }
});

test("writable decodes too, and allowEncoded keeps the coding", async () => {
  const content = randomBytes(200_000);
  const gzip = await compress(content);
  using server = codedServer(gzip, "gzip");
  using dir = tempDir();
  for (const [allowEncoded, expected] of [[false, content], [true, gzip]]) {
    using file = await Deno.create(dir.path("f"));
    const response = await fetch(server.url, RANGED);
    const saver = new RangeSaver(file, { allowEncoded });
    await response.body.pipeTo(saver.writable(response));
    assertBytes(await Deno.readFile(dir.path("f")), expected);
  }
});

test("a coding that is in doubt, unknown or damaged is an error", async () => {
  const gzip = await compress(randomBytes(200_000));
  const vague = { type: "application/octet-stream", chunked: true };
  for (
    const [body, coding, shape, cause, untouched] of [
      [gzip, "gzip", vague, /may or may not/, true],
      [gzip, "compress", {}, /cannot be undone/, true],
      [await compress(gzip), "gzip, gzip", {}, /cannot be undone/, true],
      [gzip.slice(0, -9), "gzip", {}, /damaged or cut short/],
      [gzip.with(20, ~gzip[20]), "gzip", {}, /damaged or cut short/],
      [gzip.with(10, 7), "gzip", {}, /damaged or cut short/],
    ]
  ) {
    using server = codedServer(body, coding, shape);
    const { error, saver, content } = await save(
      await fetch(server.url, RANGED),
    );
    assert(cause.test(error?.message), `${error} does not match ${cause}`);
    assertEquals([error.code, saver.ranges], ["encoded", []]);
    if (untouched) assertEquals(content, OLD);
  }
});

test("a failure while decoding is reported as what it is", async () => {
  const gzip = await compress(randomBytes(900_000));
  const coded = (ending, bytes) =>
    new Response(bodyThat(ending, bytes), {
      headers: { "content-encoding": "gzip" },
    });
  const broken = await save(coded("break", gzip.slice(0, 100_000)));
  assertEquals([broken.error.code, broken.saver.ranges], ["incomplete", []]);
  const full = new Error("disk full");
  const { error } = await save(coded("close", gzip), {}, () => ({
    seek: (offset) => Promise.resolve(offset),
    truncate() {},
    write: () => Promise.reject(full),
  }));
  assertEquals(error, full);
});

test("short writes go on, and a full disk stops with true counts", async () => {
  let room = 5;
  const cramped = (file) => ({
    seek: (...args) => file.seek(...args),
    truncate: (length) => file.truncate(length),
    write: (bytes) =>
      room-- > 0
        ? file.write(bytes.subarray(0, 1))
        : Promise.reject(new Error("ENOSPC")),
  });
  const { saver, error, content } = await save(
    partial("bytes 1-8/9", "BCDEFGHI"),
    {},
    cramped,
  );
  assertEquals([error.message, content], ["ENOSPC", ".BCDEF......"]);
  assertEquals([saver.ranges, saver.written, saver.incomplete], [
    [[1, 5]],
    5,
    true,
  ]);
  const stuck = await save(
    whole("A"),
    {},
    (file) => ({ ...cramped(file), write: () => 0 }),
  );
  assert(/takes no bytes/.test(stuck.error.message));
});

test("writable is live after each chunk, also past 4 GiB", async () => {
  using dir = tempDir();
  using file = await Deno.open(dir.path("f"), {
    read: true,
    write: true,
    create: true,
  });
  const first = 5 * 2 ** 30;
  const progress = [];
  const saver = new RangeSaver(file, {
    onProgress: ({ written }) => progress.push(written),
  });
  const response = partial(`bytes ${first}-${first + 3}/${first + 4}`, null, {
    "content-type": "a/b",
  });
  const writer = saver.writable(response).getWriter();
  assertThrows(() => saver.writable(response), TypeError, "at once");
  for (const [index, chunk] of cut(utf8("WXYZ"), 2).entries()) {
    await writer.write(chunk);
    assertEquals([saver.ranges, saver.incomplete], [[[
      first,
      first + index * 2 + 1,
    ]], true]);
  }
  await writer.close();
  assertEquals([progress, saver.incomplete, saver.type], [
    [2, 4],
    false,
    "a/b",
  ]);
  await file.seek(first, Deno.SeekMode.Start);
  assertEquals(await new Response(file.readable).text(), "WXYZ");
});
