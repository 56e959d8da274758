import { assertEquals, assertRejects } from "@std/assert";
import { download, DownloadError } from "../../mod.ts";
import { compress } from "../support/bytes.js";
import { serve } from "../support/net.js";
import { tempDir } from "../support/process.js";
import { testWith } from "../support/harness.js";

const test = testWith("net", "read", "write");

const modeOf = (path) => Deno.statSync(path).mode & 0o777;
const DATE = "Tue, 02 Jan 2018 03:04:05 GMT";
const serveNew = (headers) => serve(() => new Response("new", { headers }));

test("overwrite keeps the mode, and the part is private meanwhile", async () => {
  const packed = await compress(new TextEncoder().encode("new"), "gzip");
  using plain = serveNew();
  using coded = serve(() =>
    new Response(packed, { headers: { "content-encoding": "gzip" } })
  );
  using dir = tempDir();
  for (const { url } of [plain, coded]) {
    for (const mode of [0o600, 0o755, 0o444, 0o666]) {
      const path = dir.path("f");
      await Deno.writeTextFile(path, "old");
      await Deno.chmod(path, mode);
      const seen = new Set();
      const onProgress = () => seen.add(modeOf(`${path}.piecewise-part`));
      await download(url, path, { overwrite: true, onProgress });
      assertEquals([modeOf(path), [...seen]], [mode, [0o600]]);
      assertEquals(await Deno.readTextFile(path), "new");
      await Deno.remove(path);
    }
  }
});

test("overwrite follows links, dangling ones too, and refuses a loop", async () => {
  using server = serveNew();
  using dir = tempDir();
  await Deno.mkdir(dir.path("a/b"), { recursive: true });
  await Deno.writeTextFile(dir.path("a/file"), "old", { mode: 0o700 });
  const links = {
    "deep": "a/b",
    "a/b/up": "../file",
    "chain": "deep/up",
    "dangling": dir.path("a/absent"),
    "loop": "loop",
  };
  for (const name in links) await Deno.symlink(links[name], dir.path(name));
  const get = (name) =>
    download(server.url, dir.path(name), { overwrite: true });
  for (const [link, file] of [["chain", "a/file"], ["dangling", "a/absent"]]) {
    await get(link);
    assertEquals(await Deno.readLink(dir.path(link)), links[link]);
    assertEquals(await Deno.readTextFile(dir.path(file)), "new");
  }
  assertEquals(modeOf(dir.path("a/file")), 0o700);
  await assertRejects(() => get("loop"), DownloadError, "loop of");
  await assertRejects(() => get("deep"), DownloadError, "is a folder");
});

test("keepTime dates the file by Last-Modified, if that is a date", async () => {
  using dir = tempDir();
  const cases = [[true, DATE, true], [false, DATE, false], [true, "x", false]];
  for (const [keepTime, date, isKept] of cases) {
    using server = serveNew({ "last-modified": date });
    await download(server.url, dir.path("f"), { keepTime, overwrite: true });
    const { mtime } = await Deno.stat(dir.path("f"));
    assertEquals(mtime.toUTCString() === DATE, isKept);
  }
});
