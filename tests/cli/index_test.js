import { assertEquals, assertStringIncludes } from "@std/assert";
import { zsyncIndex } from "../../src/ranges/mod.ts";
import { assertBytes, randomBytes } from "../support/bytes.js";
import { assertFails, cliTest as test, piecewise } from "../support/cli.js";
import { tempDir } from "../support/process.js";

test("index writes FILE.zsync, and replaces an earlier one", async () => {
  using dir = tempDir();
  const path = dir.path("é 1.bin");
  await Deno.writeFile(path, randomBytes(50_000, 1));
  const { stdout } = await piecewise(["index", "é 1.bin"], { cwd: dir.root });
  assertStringIncludes(stdout, "Saved é 1.bin.zsync (");
  assertBytes(await Deno.readFile(`${path}.zsync`), await zsyncIndex(path));

  const url = "../files/1.bin";
  const quiet = await piecewise([
    "index",
    path,
    "-q",
    "--url",
    url,
    "--block-size",
    "1KiB",
  ]);
  assertEquals([quiet.code, quiet.stdout], [0, ""]);
  assertBytes(
    await Deno.readFile(`${path}.zsync`),
    await zsyncIndex(path, { url, blockSize: 1024 }),
  );
  assertEquals(dir.list().sort(), ["é 1.bin", "é 1.bin.zsync"]);
});

test("a failed index leaves the folder as it was", async () => {
  using dir = tempDir();
  const index = (...args) => piecewise(["index", ...args], { cwd: dir.root });
  await Deno.writeTextFile(dir.path("gone.zsync"), "earlier");
  await Deno.writeTextFile(dir.path("a"), "content");
  await Deno.mkdir(dir.path("a.zsync"));
  assertFails(await index("gone"), 1, "Cannot index gone");
  assertFails(await index("a.zsync"), 1, "not a regular file");
  assertFails(await index("a"), 1, "a.zsync");
  assertFails(await index("a", "--block-size", "4k"), 2, "--block-size");
  assertEquals(dir.list().sort(), ["a", "a.zsync", "gone.zsync"]);
  assertEquals(await Deno.readTextFile(dir.path("gone.zsync")), "earlier");
});
