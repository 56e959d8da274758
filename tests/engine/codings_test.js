import { assert, assertEquals, assertRejects } from "@std/assert";
import { Buffer } from "node:buffer";
import zlib from "node:zlib";
import { Message, splitFetch } from "../../mod.ts";
import { codedAnswer } from "../install/codings.js";
import { randomBytes } from "../support/bytes.js";
import { checkCodings, codedOrigin } from "../support/coded_origin.js";
import { testWith } from "../support/harness.js";
import { splitServer } from "../support/split.js";
import { longTest } from "../support/cases.js";

const test = testWith("net", "env");

longTest("each coding gives the right bytes, fetched or made", async () => {
  await using origin = await codedOrigin();
  using server = splitServer((request) => codedAnswer(request, origin.url));
  await checkCodings(server.url);
});

test("a decoded answer keeps a weak ETag", async () => {
  const headers = { "content-encoding": "gzip", etag: 'W/"1"' };
  using server = splitServer(() =>
    new Response(zlib.gzipSync("a"), { headers })
  );
  const response = await splitFetch(server.url);
  assertEquals([await response.text(), response.headers.get("etag")], [
    "a",
    'W/"1"',
  ]);
});

test("Brotli with bytes after its end is a failure", async () => {
  const body = Uint8Array.from([...zlib.brotliCompressSync("a"), 200, 201]);
  const headers = { "content-encoding": "br" };
  using server = splitServer(() => new Response(body, { headers }));
  assertEquals((await server.post("maxPackets=1")).code, 500);
});

test("a Brotli bomb ends at maxResponseBytes", async () => {
  const params = { [zlib.constants.BROTLI_PARAM_QUALITY]: 2 };
  const bomb = zlib.brotliCompressSync(new Uint8Array(2_000_000), { params });
  const headers = { "content-encoding": "br" };
  using server = splitServer(() => new Response(bomb, { headers }), {
    maxResponseBytes: 100_000,
  });
  assertEquals((await server.post("maxPackets=1")).code, 413);
  assert(await server.isEmpty());
});

test("a message keeps the headers of a coding only with its bytes", async () => {
  await using origin = await codedOrigin();
  for (const coding of ["gzip", "deflate", "br"]) {
    for (const way of ["fetched", "copied", "identity", "made"]) {
      for (const flag of ["", "&chunked"]) {
        const url =
          `${origin.url}?content=text&coding=${coding}&way=${way}${flag}`;
        const message = await Message.from(
          await codedAnswer({ url }, origin.url),
        );
        const encoded = !message.text().startsWith("Zoë says hello. Zoë");
        for (const name of ["content-encoding", "content-digest", "etag"]) {
          assertEquals(message.headers.has(name), encoded, url);
        }
      }
    }
  }
});

const noise = randomBytes(1_500_000);

/** Gives `body` in chunks, with the headers that a copy of a fetched answer has. */
async function throughServer(body, headers) {
  using server = splitServer(() => {
    let at = 0;
    const stream = new ReadableStream({
      type: "bytes",
      pull(controller) {
        controller.enqueue(new Uint8Array(body.subarray(at, at += 100_000)));
        if (at >= body.length) controller.close();
      },
    });
    const date = new Date().toUTCString();
    return new Response(stream, {
      headers: { date, "content-type": "image/x-test", ...headers },
    });
  });
  return Buffer.from(await (await splitFetch(server.url)).bytes());
}

/** The header of a stored block of Brotli. */
function storedBlock(size) {
  const header = Buffer.alloc(4);
  header.writeUInt32LE(0x8000004b + (size - 1) * 128);
  return header;
}

const stored = Buffer.concat([
  storedBlock(noise.length),
  noise,
  Buffer.of(3),
]);
const gzip = zlib.gzipSync(noise, { level: 0 });

test("a body that its start leaves in doubt comes right", async () => {
  const mimic = Buffer.concat([storedBlock(1_400_001), noise]);
  const skipping = Buffer.concat([Buffer.from([0xec, 0, 0, 0x70]), noise]);
  for (
    const [name, coding, body, length, expected, type] of [
      ["mimic", "br", mimic, undefined, mimic],
      ["mimic with a length", "br", mimic, mimic.length + 5, mimic],
      ["mimic of a skipped block", "br", skipping, undefined, skipping],
      ["one stored block", "br", stored, stored.length, noise],
      ["still encoded", "gzip", gzip, gzip.length, noise],
      ["stored block, no length", "br", stored, undefined, noise],
      [
        "type names the coding",
        "gzip",
        gzip,
        gzip.length,
        noise,
        "application/gzip",
      ],
      ["compressed twice", "gzip", gzip, gzip.length + 40, gzip],
      ["never encoded", "gzip", noise, noise.length, noise],
    ]
  ) {
    const headers = {
      "content-encoding": coding,
      ...type && { "content-type": type },
      ...length && { "content-length": length },
    };
    assert((await throughServer(body, headers)).equals(expected), name);
  }
});

test("a verdict that the body's end refutes is a failure", async () => {
  const damaged = Buffer.concat([Buffer.of(0x11, 0xff), noise]);
  const headers = {
    "content-encoding": "br",
    "content-length": damaged.length,
  };
  await assertRejects(
    () => throughServer(damaged, headers),
    Error,
    "The handler failed",
  );
});

test("answers in doubt take turns, and stalled ones lose theirs", async () => {
  const { promise: resumed, resolve: resume } = Promise.withResolvers();
  const { promise: stalled, resolve: onStalled } = Promise.withResolvers();
  const now = performance.now.bind(performance);
  let [started, reading, skippedMs] = [0, 0, 0];
  performance.now = () => now() + skippedMs;
  using server = splitServer(() => {
    const stalls = ++started <= 2;
    const chunks = [gzip.subarray(0, 70_000), gzip.subarray(70_000)];
    const stream = new ReadableStream({
      async pull(controller) {
        if (chunks.length === 1 && stalls) {
          if (++reading === 2) onStalled();
          await resumed;
        } else if (chunks.length === 1) waited = skippedMs > 0;
        else if (!stalls) setTimeout(() => skippedMs = 60_000, 30);
        controller.enqueue(chunks.shift());
        if (chunks.length === 0) controller.close();
      },
    }, { highWaterMark: 0 });
    const date = new Date().toUTCString();
    return new Response(stream, {
      headers: { date, "content-encoding": "gzip" },
    });
  });
  let waited;
  const get = async () => (await splitFetch(server.url)).bytes();
  try {
    const slow = [get(), get()];
    await stalled;
    const third = await get();
    resume();
    assert(waited);
    for (const bytes of [third, ...await Promise.all(slow)]) {
      assert(Buffer.from(bytes).equals(noise));
    }
  } finally {
    delete performance.now;
  }
});
