import { assert, assertEquals, assertMatch } from "@std/assert";
import { assertBytes } from "../support/bytes.js";
import {
  assertFails,
  cliTest as test,
  piecewise,
  startPiecewise,
} from "../support/cli.js";
import { eventually } from "../support/harness.js";
import { tempDir } from "../support/process.js";
import {
  askedOf,
  fileServer,
  patched,
  shortened,
  withHeaders,
} from "../support/ranges.js";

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
  using server = fileServer(async (request, honest) =>
    stalls && askedOf(request)[0][0] > 0
      ? shortened(await honest(), 0.5, "stall")
      : honest()
  );
  const args = ["get", server.url, "-o", dir.path("file")];
  await using first = startPiecewise(args);
  await eventually(() => server.log.length === 5);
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
