import { assert, assertEquals, assertRejects } from "@std/assert";
import { Buffer } from "node:buffer";
import zlib from "node:zlib";
import { Message, splitFetch } from "../../mod.ts";
import { codedAnswer } from "../install/codings.js";
import { randomBytes } from "../support/bytes.js";
import { checkCodings, codedOrigin } from "../support/coded_origin.js";
import { testWith } from "../support/harness.js";
import { splitServer } from "../support/split.js";

const test = testWith("net", "env");

test("each coding gives the right bytes, fetched or made", async () => {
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

test("a body longer than the sample comes right", async () => {
  const mimic = Buffer.concat([storedBlock(1_400_001), noise]);
  const skipping = Buffer.concat([Buffer.from([0xec, 0, 0, 0x70]), noise]);
  for (
    const [name, coding, body, length, expected] of [
      ["mimic", "br", mimic, undefined, mimic],
      ["mimic with a length", "br", mimic, mimic.length + 5, mimic],
      ["mimic of a skipped block", "br", skipping, undefined, skipping],
      ["one stored block", "br", stored, stored.length, noise],
      ["still encoded", "gzip", gzip, gzip.length, noise],
      ["never encoded", "gzip", noise, noise.length, noise],
    ]
  ) {
    const headers = {
      "content-encoding": coding,
      ...length && { "content-length": length },
    };
    assert((await throughServer(body, headers)).equals(expected), name);
  }
});

test("a verdict that the body's end refutes is a failure", async () => {
  for (
    const [body, coding, headers] of [
      [stored, "br", {}],
      [gzip, "gzip", { "content-length": gzip.length + 40 }],
      [gzip, "gzip", {
        "content-length": gzip.length,
        "content-type": "application/gzip",
      }],
    ]
  ) {
    await assertRejects(
      () => throughServer(body, { "content-encoding": coding, ...headers }),
      Error,
      "The handler failed",
    );
  }
});
