import { assertEquals, assertMatch, assertRejects } from "@std/assert";
import { Arguments, UsageError } from "../../src/cli/arguments.ts";
import { get } from "../../src/cli/get.ts";
import { assertBytes, join } from "../support/bytes.js";
import { assertFails, cliTest as test, piecewise } from "../support/cli.js";
import { tempDir } from "../support/process.js";
import { fileServer } from "../support/ranges.js";

/** Serves `/new.iso`, to which `/latest` leads, and its index at `indexPath`. */
async function publish(indexPath = "/new.iso.zsync") {
  using site = tempDir();
  const server = fileServer(({ url }, honest) => {
    const { pathname } = new URL(url);
    if (pathname === "/latest") {
      return Response.redirect(new URL("/new.iso", url));
    }
    if (pathname === indexPath) return new Response(index);
    return pathname === "/new.iso"
      ? honest()
      : new Response(null, { status: 404 });
  });
  await Deno.writeFile(site.path("new.iso"), server.content);
  await piecewise(["index", site.path("new.iso")]);
  const index = await Deno.readFile(site.path("new.iso.zsync"));
  return server;
}

const olderOf = (content) =>
  join([content.subarray(0, 300_000), content.subarray(320_001)]);

test("--reuse takes blocks from each file, and leaves them as they are", async () => {
  using dir = tempDir();
  using server = await publish("/elsewhere");
  const halves = [
    server.content.slice(7, 500_000),
    server.content.slice(520_000),
  ];
  await Deno.writeFile(dir.path("a"), halves[0]);
  await Deno.writeFile(dir.path("b"), halves[1]);
  const args = [
    "get",
    `${server.url}/new.iso`,
    "--reuse",
    "a",
    "--reuse",
    "b",
    "--index",
    `${server.url}/elsewhere`,
  ];
  const { stdout, stderr } = await piecewise(args, { cwd: dir.root });
  assertEquals(stderr, "");
  assertMatch(stdout, /^Saved new.iso \(1 MB, 9\d\d kB reused\)\n$/);
  assertBytes(await Deno.readFile(dir.path("new.iso")), server.content);
  assertBytes(await Deno.readFile(dir.path("a")), halves[0]);
  assertEquals(dir.list().sort(), ["a", "b", "new.iso"]);
  assertFails(await piecewise(args, { cwd: dir.root }), 1, "pass --overwrite");
});

test("--reuse updates the target itself, however it is named", async () => {
  using server = await publish();
  for (
    const [name, path, ...flags] of [
      ["new.iso", "/new.iso"],
      ["old.iso", "/new.iso", "-o", "old.iso"],
      ["new.iso", "/latest", "--index", `${server.url}/new.iso.zsync`],
    ]
  ) {
    using dir = tempDir();
    await Deno.writeFile(dir.path(name), olderOf(server.content));
    const { stdout, stderr } = await piecewise(
      ["get", server.url + path, "--reuse", dir.path(name), ...flags],
      { cwd: dir.root },
    );
    assertEquals([stderr, dir.list()], ["", [name]]);
    assertMatch(stdout, /9\d\d kB reused/);
    assertBytes(await Deno.readFile(dir.path(name)), server.content);
  }
});

test("--reuse follows no link whose name the server chose", async () => {
  using dir = tempDir();
  using server = await publish();
  await Deno.writeFile(dir.path("old"), olderOf(server.content));
  await Deno.writeTextFile(dir.path("notes"), "mine");
  await Deno.symlink("notes", dir.path("new.iso"));
  const { stdout } = await piecewise(
    ["get", `${server.url}/new.iso`, "--reuse", "old", "--overwrite"],
    { cwd: dir.root },
  );
  assertMatch(stdout, /9\d\d kB reused/);
  assertBytes(await Deno.readFile(dir.path("new.iso")), server.content);
  assertEquals((await Deno.stat(dir.path("notes"))).size, 4);
});

test("--reuse names a missing file, and says why it fetched the whole", async () => {
  using dir = tempDir();
  using server = await publish("/elsewhere");
  const update = () =>
    piecewise(["get", `${server.url}/new.iso`, "--reuse", "new.iso"], {
      cwd: dir.root,
    });
  const first = await update();
  assertMatch(first.stderr, /without --reuse new.iso: there is no such file/);
  assertBytes(await Deno.readFile(dir.path("new.iso")), server.content);
  server.swap();
  const { code, stdout, stderr } = await update();
  assertEquals([first.code, code, stdout], [0, 0, "Saved new.iso (1 MB)\n"]);
  assertMatch(stderr, /^piecewise: new.iso was fetched whole.*404.*\n$/);
  assertBytes(await Deno.readFile(dir.path("new.iso")), server.content);
});

test("flags that cannot work together are refused by name", async () => {
  const url = "http://127.0.0.1:1/a";
  for (
    const [flags, words] of [
      ["--reuse a -o -", "--reuse needs a file"],
      ["--reuse a -o /dev/null", "--reuse needs a file"],
      [`--mirror ${url} -o /dev/null`, "--mirror needs a file"],
      ["-R -o -", "(-R) needs a file"],
      ["-R -r 0-9", "(-R) needs the whole file, not --range"],
      ["--reuse a -r 0-9", "--reuse needs the whole file, not --range"],
      [`--index ${url}`, "--index needs --reuse"],
      ["--reuse a --index a.zsync", "--index must be a valid http"],
      [`${url} --reuse a --index ${url}`, "--index is for one URL"],
    ]
  ) {
    const args = new Arguments(get, [url, ...flags.split(" ")]);
    await assertRejects(() => get.run(args), UsageError, words);
  }
});
