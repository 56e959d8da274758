import { assert, assertEquals, assertMatch } from "@std/assert";
import { serveRanges } from "../../mod.ts";
import { assertBytes } from "../support/bytes.js";
import {
  assertFails,
  cliTest as test,
  piecewise,
  startPiecewise,
} from "../support/cli.js";
import { eventually } from "../support/harness.js";
import { serve } from "../support/net.js";
import { tempDir } from "../support/process.js";
import {
  fileServer,
  patched,
  shortened,
  withHeaders,
} from "../support/ranges.js";
import { certificate } from "../support/tls.js";

test("get saves a file, checks it, and replaces only when told", async () => {
  using dir = tempDir();
  using server = fileServer();
  const get = (...args) =>
    piecewise(["get", `${server.url}/a/r%C3%A9.bin?x=1`, ...args], {
      cwd: dir.root,
    });
  const hash = new Uint8Array(
    await crypto.subtle.digest("SHA-256", server.content),
  );
  const saved = await get(
    "-H",
    "X-A: b",
    "--checksum",
    `sha256:${hash.toHex()}`,
  );
  assertEquals([saved.stdout, saved.stderr], ["Saved ré.bin (1 MB)\n", ""]);
  assert(server.log.every(({ headers }) => headers.get("x-a") === "b"));

  const old = server.content;
  server.swap();
  assertFails(await get(), 1, "pass --overwrite");
  assertFails(
    await get("--overwrite", "--checksum", `sha256:${hash.toHex()}`),
    1,
    "sha256",
  );
  assertBytes(await Deno.readFile(dir.path("ré.bin")), old);

  await get("--range", "0-9,1kB-1099", "-r", "999990-");
  const expected = patched(old, server.content, [[0, 9], [1000, 1099], [
    999_990,
    1e6,
  ]]);
  assertBytes(await Deno.readFile(dir.path("ré.bin")), expected);
  await get("--overwrite", "-c2", "-o", dir.root);
  assertBytes(await Deno.readFile(dir.path("ré.bin")), server.content);
  assertEquals(dir.list(), ["ré.bin"]);
});

test("a name from the server is made safe", async () => {
  let disposition;
  using server = fileServer(
    async (_, honest) =>
      withHeaders(await honest(), { "content-disposition": disposition }),
    10,
  );
  for (
    const [parameter, name] of [
      ['filename="../../up.txt"', "up.txt"],
      ['filename="C:\\Windows\\a.dll"', "a.dll"],
      ["filename=.bashrc", "bashrc"],
      ["filename=-rf", "rf"],
      ["filename=nul.txt", "_nul.txt"],
      ["filename*=UTF-8''%E6%97%A5%1B%5B2J%0A%E2%80%AE.txt", "日_[2J__.txt"],
      [`filename*=UTF-8''${"%C3%A9".repeat(300)}.txt`, `${"é".repeat(98)}.txt`],
      ['filename=".."', "download"],
    ]
  ) {
    using dir = tempDir();
    disposition = `attachment; ${parameter}`;
    await piecewise(["get", server.url], { cwd: dir.root });
    assertEquals(dir.list(), [name]);
  }
});

test("Ctrl-C leaves a download resumable, and says so", async () => {
  using dir = tempDir();
  let stalls = true;
  using server = fileServer(async (_, honest) =>
    stalls ? shortened(await honest(), 0.1, "stall") : honest()
  );
  const args = ["get", server.url, "-o", dir.path("file")];
  await using first = startPiecewise(args);
  const recorded = () =>
    Deno.readTextFile(dir.path("file.piecewise-resume")).catch(() => "");
  await eventually(async () => (await recorded()).includes("[[0,"), 60_000);
  first.kill("SIGINT");
  assertEquals((await first.status).code, 1);
  assertMatch(
    first.output(),
    /^piecewise: Interrupted\. Run the same command again to resume\n$/,
  );

  [stalls, server.log] = [false, []];
  assertEquals((await piecewise(args)).code, 0);
  assert(server.log.every(({ asked }) => asked[0][0] > 0));
  assertBytes(await Deno.readFile(dir.path("file")), server.content);
});

test("a failed download is one line, and leaves nothing", async () => {
  using dir = tempDir();
  using server = fileServer(() => new Response("\x1b[2J", { status: 404 }));
  assertFails(
    await piecewise(["get", server.url], { cwd: dir.root }),
    1,
    "404",
  );
  assertEquals(dir.list(), []);
});

test("several URLs: one request each, final names, and no name twice", async () => {
  using dir = tempDir();
  const paths = [];
  const moved = { "/latest": "/app-1.2.zip", "/b.zip": "/blobs/3fa9" };
  using server = fileServer((request, honest) => {
    const { pathname } = new URL(request.url);
    paths.push(pathname);
    if (pathname === "/gone/b.zip") return new Response(null, { status: 404 });
    if (pathname === "/other/b.zip") return new Response("another file");
    const location = moved[pathname];
    return location
      ? new Response(null, { status: 302, headers: { location } })
      : honest();
  }, 1000);
  const typed = ["/gone/b.zip?secret", "/latest", "/b.zip", "/other/b.zip"];
  const { code, stdout, stderr } = await piecewise(
    ["get", "-fLO", "--overwrite", ...typed.map((path) => server.url + path)],
    { cwd: dir.root },
  );
  assertEquals(stdout, "Saved app-1.2.zip (1 kB)\nSaved b.zip (1 kB)\n");
  assertMatch(
    stderr,
    /^.*\/gone\/b.zip: .*404.*\n.*earlier URL has the name b.zip.*\n$/,
  );
  assertEquals([code, dir.list()], [1, ["app-1.2.zip", "b.zip"]]);
  assertBytes(await Deno.readFile(dir.path("b.zip")), server.content);
  assertEquals(paths, [...new Set(paths)]);
});

test("--cacert, -u, -q and a suffix range, whose name is never the server's", async () => {
  using keys = tempDir();
  using dir = tempDir();
  const { ca, cert, key } = await certificate(keys);
  using server = serve(
    (request) =>
      request.headers.get("authorization") === `Basic ${btoa("ada:pw")}`
        ? serveRanges(request, new Blob(["0123456789"]), {
          headers: { etag: '"1"', "content-disposition": "inline; filename=b" },
        })
        : new Response(null, { status: 401 }),
    0,
    { cert, key },
  );
  await Deno.writeTextFile(dir.path("a"), "..........");
  const args = ["get", `https://127.0.0.1:${server.port}/a`, "-qu", "ada:pw"];
  const get = (...more) => piecewise([...args, ...more], { cwd: dir.root });
  assertFails(await get("--retries", 0), 1, "--cacert FILE");
  const { code, stdout, stderr } = await get("--cacert", ca, "-r", "-3");
  assertEquals([code, stdout, stderr, dir.list()], [0, "", "", ["a"]]);
  assertEquals(await Deno.readTextFile(dir.path("a")), ".......789");
});

test("--mirror stands in for a URL that is gone", async () => {
  using dir = tempDir();
  using gone = serve(() => new Response(null, { status: 404 }));
  using mirror = fileServer(undefined, 1000);
  const hash = await crypto.subtle.digest("SHA-256", mirror.content);
  const { stderr } = await piecewise([
    ...["get", `${gone.url}/a`, "--mirror", `${mirror.url}/a`, "-o", dir.root],
    ...["--checksum", new Uint8Array(hash).toHex(), "--limit-rate", "2M"],
  ]);
  assertEquals([stderr, dir.list()], ["", ["a"]]);
  assertBytes(await Deno.readFile(dir.path("a")), mirror.content);
});

test("only -R gives the file the server's time", async () => {
  using dir = tempDir();
  const time = new Date("2020-02-03T04:05:06Z");
  using server = fileServer(
    async (_, honest) =>
      withHeaders(await honest(), { "last-modified": time.toUTCString() }),
    10,
  );
  await piecewise(["get", "-R", `${server.url}/dated`], { cwd: dir.root });
  await piecewise(["get", `${server.url}/fresh`], { cwd: dir.root });
  assertEquals(Deno.statSync(dir.path("dated")).mtime, time);
  assert(Deno.statSync(dir.path("fresh")).mtime > time);
});
