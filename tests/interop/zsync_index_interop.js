// Indexes both ways between this library and Debian's zsync 0.6.
import {
  assert,
  assertEquals,
  assertStringIncludes,
  assertThrows,
} from "@std/assert";
import { zsyncIndex } from "../../mod.ts";
import { parseIndex } from "../../src/ranges/zsync/parse_index.ts";
import { assertBytes, compress, randomBytes } from "../support/bytes.js";
import { succeed, tempDir } from "../support/process.js";
import { nginx } from "../support/web_servers.js";
import { edited, scan } from "../support/zsync_blocks.js";

const CONTENT = randomBytes(3_000_001);
const OLD = edited(CONTENT, 10);

Deno.test("zsync updates a file with our index", async () => {
  using dir = tempDir();
  await using server = await nginx(dir);
  const name = "new #1 表.bin";
  await Deno.writeFile(dir.path("old"), OLD);
  for (const length of [1, 2048, 2049, CONTENT.length]) {
    using output = tempDir();
    const content = CONTENT.subarray(0, length);
    await Deno.writeFile(dir.path(name), content);
    await Deno.utime(dir.path(name), 1e9, 1e9);
    await Deno.writeFile(
      dir.path("new.zsync"),
      await zsyncIndex(dir.path(name)),
    );
    const { stdout } = await succeed(
      "zsync",
      ["-i", dir.path("old"), `${server.url}/new.zsync`],
      { cwd: output.root, env: { TZ: "UTC" } },
    );
    assertBytes(await Deno.readFile(output.path(name)), content);
    assertStringIncludes(
      await Deno.readTextFile(dir.path("new.zsync")),
      "\nMTime: Sun, 09 Sep 2001 01:46:40 +0000\n",
    );
    // zsync 0.6.2 now and then takes the time for summer time, also with its own indexes.
    const early = 1e12 - (await Deno.stat(output.path(name))).mtime;
    assert(early === 0 || early === 3_600_000, `${early} ms early`);
    assert(stdout.match(/fetched (\d+)/)[1] < 50_000, stdout);
  }
});

async function zsyncmake(name, content, ...flags) {
  using dir = tempDir();
  await Deno.writeFile(dir.path(name), content);
  await succeed("zsyncmake", [...flags, "-o", "index", name], {
    cwd: dir.root,
  });
  return await Deno.readFile(dir.path("index"));
}

Deno.test("zsyncmake's index equals ours, and finds the blocks", async () => {
  for (const blockSize of [32, 512, 2048, 65_536]) {
    const theirs = await zsyncmake("new", CONTENT, "-b", `${blockSize}`);
    const ours = await zsyncIndex(new Blob([CONTENT]), { blockSize });
    assertEquals(parseIndex(theirs), parseIndex(ours));
    const { missing } = await scan(theirs, CONTENT, [OLD]);
    const most = 10 * (2 + Math.floor(100 / blockSize));
    assert(missing.length <= most, `${missing}`);
  }
});

Deno.test("of zsyncmake's indexes for gzip, only the plain one is read", async () => {
  const gzip = await compress(CONTENT);
  for (
    const index of [
      await zsyncmake("a.gz", gzip),
      await zsyncmake("a", CONTENT, "-z"),
    ]
  ) {
    assertThrows(() => parseIndex(index), Error, "inside a gzip file");
  }
  assertEquals(
    parseIndex(await zsyncmake("a.gz", gzip, "-Z")).length,
    gzip.length,
  );
});
