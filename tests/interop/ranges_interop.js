import { assert, assertEquals } from "@std/assert";
import { download, RangeSaver, serveRanges } from "../../mod.ts";
import { assertBytes, randomBytes } from "../support/bytes.js";
import { serve } from "../support/net.js";
import { succeed, tempDir } from "../support/process.js";
import { patched, scattered } from "../support/ranges.js";
import * as servers from "../support/web_servers.js";

const SIZE = 5_000_000;
const CONTENT = randomBytes(SIZE);
const ZEROS = new Uint8Array(SIZE);

for (const [name, launch] of Object.entries(servers)) {
  Deno.test(`ranges from ${name} are saved`, async () => {
    using dir = tempDir();
    await Deno.writeFile(dir.path("file.bin"), CONTENT);
    await Deno.utime(dir.path("file.bin"), 1e9, 1e9);
    await using server = await launch(dir);
    const [url, target] = [`${server.url}/file.bin`, dir.path("target")];
    const many = scattered(300, SIZE);
    const specs = (ranges) => ranges.map((range) => range.join("-")).join();
    // To 300 ranges, Apache sends the whole file and lighttpd the first ten.
    const served =
      { apache: [[0, SIZE - 1]], lighttpd: many.slice(0, 10) }[name];

    for (
      const [spec, ranges] of [
        ["100-199", [[100, 199]]],
        ["-100", [[SIZE - 100, SIZE - 1]]],
        ["4000000-", [[4e6, SIZE - 1]]],
        [specs(many.slice(0, 5)), many.slice(0, 5)],
        [specs(many), served ?? many],
      ]
    ) {
      using file = await Deno.create(target);
      const saver = new RangeSaver(file, { truncate: true });
      await saver.save(
        await fetch(url, { headers: { range: `bytes=${spec}` } }),
      );
      assertEquals([saver.ranges, saver.length], [ranges, SIZE]);
      assertBytes(await Deno.readFile(target), patched(ZEROS, CONTENT, ranges));
    }

    await Deno.writeFile(target, ZEROS);
    assertEquals(
      (await download(url, target, { ranges: many })).written,
      15_000,
    );
    assertBytes(await Deno.readFile(target), patched(ZEROS, CONTENT, many));
    await download(url, target, { overwrite: true });
    assertBytes(await Deno.readFile(target), CONTENT);
  });
}

Deno.test("curl resumes, and aria2 splits, a file from serveRanges", async () => {
  using dir = tempDir();
  await Deno.writeFile(dir.path("file.txt"), CONTENT);
  let ranged = 0;
  using server = serve((request) => {
    if (request.headers.has("range")) ranged++;
    return serveRanges(request, dir.path("file.txt"));
  });
  await Deno.writeFile(dir.path("curl"), CONTENT.subarray(0, 1_234_567));
  await succeed("curl", ["-sf", "-C", "-", "-o", dir.path("curl"), server.url]);
  assertBytes(await Deno.readFile(dir.path("curl")), CONTENT);

  const flags = ["-q", "--no-conf", "-x4", "-k1M", "--max-download-limit=5M"];
  await succeed("aria2c", [
    ...flags,
    "-d",
    dir.root,
    "-o",
    "aria2",
    server.url,
  ]);
  assertBytes(await Deno.readFile(dir.path("aria2")), CONTENT);
  assert(ranged >= 2);
});

Deno.test("zsync patches a file from serveRanges", async () => {
  using dir = tempDir();
  const options = { cwd: dir.root };
  await Deno.writeFile(dir.path("new.bin"), CONTENT);
  await Deno.writeFile(
    dir.path("old.bin"),
    patched(CONTENT, ZEROS, scattered(50, SIZE)),
  );
  let multiple = 0;
  using server = serve((request) => {
    if (request.headers.get("range")?.includes(",")) multiple++;
    return serveRanges(request, dir.path("new.bin"));
  });
  const url = `${server.url}/new.bin`;
  await succeed("zsyncmake", ["-u", url, "-o", "a.zsync", "new.bin"], options);
  // When it cannot read an answer, zsync asks again for ever.
  const zsync = ["zsync", "-q", "-i", "old.bin", "-o", "out.bin", "a.zsync"];
  await succeed("timeout", ["20", ...zsync], options);
  assertBytes(await Deno.readFile(dir.path("out.bin")), CONTENT);
  assert(multiple > 0);
});
