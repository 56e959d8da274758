// FileStore and download on disks and paths that are out of the ordinary.
import { assertEquals } from "@std/assert";
import fs from "node:fs";
import { download, FileStore } from "../../mod.ts";
import { assertBytes } from "../support/bytes.js";
import { testWith } from "../support/harness.js";
import { inProject, succeed, tempDir } from "../support/process.js";
import { fileServer } from "../support/ranges.js";

/** Replaces a method until it is disposed. */
function replaced(object, name, method) {
  const original = object[name];
  object[name] = method;
  return { [Symbol.dispose]: () => object[name] = original };
}

testWith("read", "write")(
  "the disk's room is counted in its true unit",
  async () => {
    using dir = tempDir();
    const granted = () => ({ state: "granted" });
    using _permission = replaced(Deno.permissions, "querySync", granted);
    const [virtiofs, dockerDesktop, nfs] = [0x65735546, 0x6a656a63, 0x6969];
    for (
      const [type, bsize, unit] of [
        [virtiofs, 2 ** 20, 4096],
        [dockerDesktop, 2 ** 20, 4096],
        [virtiofs, 512, 512],
        [nfs, 2 ** 20, 2 ** 20],
      ]
    ) {
      const room = { type, bsize, frsize: bsize, blocks: 2000, bavail: 1000 };
      using _statfs = replaced(fs, "statfsSync", () => room);
      await using store = new FileStore({ dir: dir.root });
      assertEquals(store.defaultLimits.maxStoredBytes, 800 * unit);
    }
  },
);

testWith("read", "write", "run")(
  "permissions for dir are enough with a link in its path",
  async () => {
    using dir = tempDir();
    Deno.mkdirSync(dir.path("real"));
    Deno.symlinkSync(dir.path("real"), dir.path("link"));
    const path = dir.path("link/store");
    const flags = [`--allow-read=${path}`, `--allow-write=${path}`];
    const input = `
    import { FileStore, saveBody, splitFetch, withSplitRequests } from "./mod.ts";
    const [dir] = Deno.args;
    {
      await using store = new FileStore({ dir });
      const first = new Request("http://127.0.0.1/?maxPackets=2", { method: "POST", body: "a" });
      await withSplitRequests(() => new Response(), { store })(first);
    }
    await using store = new FileStore({ dir });
    console.log((await store.usage()).transfers);
    const handler = withSplitRequests(async (request) => {
      await saveBody(request, dir + "/saved");
      return new Response("a".repeat(2e6));
    }, { store });
    const fetch = (url, init) => handler(new Request(url, init));
    const init = { method: "POST", body: "b".repeat(2e6), fetch };
    console.log((await (await splitFetch("http://127.0.0.1", init)).text()).length);`;
    const { stdout } = await succeed(
      Deno.execPath(),
      ["run", "--allow-sys=statfs", ...flags, "-", path],
      { cwd: inProject(""), input },
    );
    assertEquals(stdout, "1\n2000000\n");
    assertEquals(Deno.statSync(dir.path("real/store/saved")).size, 2e6);
  },
);

testWith("read", "write", "net")(
  "download goes on where the disk has no locks",
  async () => {
    using dir = tempDir();
    using files = fileServer();
    const refuse = () => Promise.reject(new Error("No locks available"));
    using _lock = replaced(Deno.FsFile.prototype, "tryLock", refuse);
    await download(files.url, dir.path("file"));
    assertBytes(Deno.readFileSync(dir.path("file")), files.content);
  },
);
