import { assertEquals, assertMatch } from "@std/assert";
import { createHash } from "node:crypto";
import { gzipSync } from "node:zlib";
import { assertBytes, join } from "../support/bytes.js";
import {
  assertFails,
  cliArgs,
  cliTest as test,
  piecewise,
} from "../support/cli.js";
import { BROKEN_RANGES } from "../support/download_faults_server.js";
import { run, tempDir } from "../support/process.js";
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

test("-o - gets a range from a server that is right only for a plain GET", async () => {
  await Promise.all(
    Object.entries(BROKEN_RANGES).map(async ([name, spoil]) => {
      using server = fileServer(async (_, honest) => {
        const response = await honest();
        return response.status === 206 ? spoil(response) : response;
      }, 1000);
      const { code, bytes, stderr } = await get(
        ...[server.url, "--range", "100-", "--retries", "0"],
      );
      assertEquals([name, code, stderr], [name, 0, ""]);
      assertBytes(bytes, server.content.subarray(100));
    }),
  );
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

/** Runs a shell script in which `"$@"` is `piecewise get URL`. */
const inShell = (script, url, cwd) =>
  run("sh", ["-ec", script, "sh", Deno.execPath(), ...cliArgs("get", url)], {
    cwd,
  });

test("-o streams into a named pipe, and leaves it a pipe", async () => {
  using dir = tempDir();
  using server = fileServer();
  const { code, bytes, stderr } = await inShell(
    'mkfifo pipe; timeout 20 cat pipe & "$@" -o pipe --overwrite; wait',
    server.url,
    dir.root,
  );
  assertEquals([code, stderr, dir.list()], [0, "", ["pipe"]]);
  assertEquals(Deno.statSync(dir.path("pipe")).isFifo, true);
  assertBytes(bytes, server.content);
});

test("-o streams into devices and descriptors, also through a link", async () => {
  using dir = tempDir();
  using server = fileServer(() => new Response("body "));
  const { code, stdout, stderr } = await inShell(
    `ln -s /dev/null null; ln -s /dev/stdout out; printf 'old ' > log
    "$@" -o null
    "$@" -o out >> log
    "$@" -o /dev/fd/3 3>> log
    "$@" -o /dev/fd/3 3>&1 | cat - log`,
    server.url,
    dir.root,
  );
  assertEquals([code, stderr, stdout], [0, "", "body old body body "]);
  assertEquals(dir.list().sort(), ["log", "null", "out"]);
});

test("-o refuses a descriptor that the shell has not opened", async () => {
  using server = fileServer();
  assertFails(
    await inShell('"$@" -o /dev/fd/3 3>&-', server.url),
    1,
    "/dev/fd/3",
  );
  assertEquals(server.log.length, 0);
});
