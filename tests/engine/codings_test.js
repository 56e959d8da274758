import { assert, assertEquals } from "@std/assert";
import zlib from "node:zlib";
import { Message, splitFetch } from "../../mod.ts";
import { codedAnswer } from "../install/codings.js";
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
