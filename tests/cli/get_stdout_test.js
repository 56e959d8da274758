import { assertEquals, assertMatch } from "@std/assert";
import { createHash } from "node:crypto";
import { gzipSync } from "node:zlib";
import { assertBytes, join } from "../support/bytes.js";
import { assertFails, cliTest as test, piecewise } from "../support/cli.js";
import { fileServer, shortened, withHeaders } from "../support/ranges.js";

const sha256 = (bytes) => createHash("sha256").update(bytes).digest("hex");
const get = (...args) => piecewise(["get", "-o", "-", ...args]);

test("-o - goes on after a break, a stall, a 503 and an ignored Range", async () => {
  const faults = [
    async (honest) => shortened(await honest(), 0.3),
    async (honest) => shortened(await honest(), 0.3, "stall"),
    () => new Response(null, { status: 503 }),
    (honest) => honest({ range: null }),
  ];
  using server = fileServer((_, honest) =>
    faults.shift()?.(honest) ?? honest()
  );
  const { code, bytes, stderr } = await get(
    ...[server.url, "--stall-timeout", "500ms"],
    ...["--checksum", sha256(server.content)],
  );
  assertEquals([code, stderr, faults.length], [0, "", 0]);
  assertBytes(bytes, server.content);
});

test("-o - never joins bytes that may be of two files", async () => {
  const asked = new Set();
  using server = fileServer(async ({ url }, honest) => {
    if (!asked.has(url)) {
      asked.add(url);
      const changes = url.endsWith("unmarked") ? { etag: null } : {};
      if (url.endsWith("unsized")) {
        return new Response(server.content.slice(0, 500), {
          status: 206,
          headers: { etag: '"1"', "content-range": "bytes 0-499/*" },
        });
      }
      return shortened(withHeaders(await honest(), changes), 0.5);
    }
    if (url.endsWith("portal")) return new Response("<html>Sign in");
    if (url.endsWith("unsized")) return new Response(null, { status: 204 });
    return honest({}, { etag: '"other"' });
  }, 1000);
  const names = ["unmarked", "portal", "changed", "unsized"];
  const { code, bytes, stderr } = await get(
    ...names.map((name) => `${server.url}/${name}`),
  );
  assertEquals(code, 1);
  assertMatch(stderr, /^(piecewise: .*Do not use the output\n){4}$/);
  assertBytes(bytes, join(names.map(() => server.content.subarray(0, 500))));
});

test("-o - fails on a wrong checksum, and writes ranges as typed", async () => {
  using server = fileServer(undefined, 1000);
  assertFails(await get(server.url, "--checksum", sha256("")), 1, "sha256");
  const { content } = server;
  assertBytes(
    (await get(server.url, "-r", "-10,0-4")).bytes,
    join([content.subarray(990), content.subarray(0, 5)]),
  );
});

test("-o - decodes as a download does", async () => {
  const packed = new Uint8Array(gzipSync("text"));
  using server = fileServer(({ url }) =>
    url.endsWith("empty")
      ? new Response("")
      : new Response(packed, { headers: { "content-encoding": "gzip" } })
  );
  const urls = ["a.txt", "empty", "a.gz"].map((name) =>
    `${server.url}/${name}`
  );
  const text = new TextEncoder().encode("text");
  assertBytes((await get(...urls)).bytes, join([text, packed]));
  assertBytes((await get(urls[0], "--no-decode")).bytes, packed);
});
