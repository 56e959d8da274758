// The disk in memory does what a real one does, and fails as it is told to.
import { assertEquals, assertRejects, assertThrows } from "@std/assert";
import {
  FileStore,
  saveBody,
  splitFetch,
  withSplitRequests,
} from "../../mod.ts";
import { isDiskFull } from "../../src/internal/files.ts";
import { assertBytes, randomBytes, seeded } from "../support/bytes.js";
import { testWith } from "../support/harness.js";
import { tempDir } from "../support/process.js";
import { diskError, MemoryDisk } from "./memory_disk.js";

const NAMES = ["a", "b", "d", "d/a", "d/b", "e", "e/a", "d/e"];

/** Plays random calls below `root`, and gives the result of each. */
async function play(root, seed) {
  const next = seeded(seed);
  const pick = (list) => list[next() % list.length];
  const path = () => `${root}/${pick(NAMES)}`;
  const bytes = () => randomBytes(1 + next() % 20, next());
  const either = () => next() % 2 === 0;
  const open = [];
  const keep = (options) => {
    const at = path();
    // Linux lets a folder be opened for reading, which no store does.
    if (!options && Deno.statSync(at).isDirectory) return;
    open.push(Deno.openSync(at, options));
  };
  const calls = [
    () => Deno.mkdirSync(path(), { recursive: either() }),
    () => Deno.writeFile(path(), bytes(), { append: either() }),
    () => Deno.writeTextFileSync(path(), "text", { append: either() }),
    () => [...Deno.readFileSync(path())],
    () => Array.from(Deno.readDirSync(path()), ({ name }) => name).sort(),
    () => Deno.truncateSync(path(), next() % 30),
    () => Deno.renameSync(path(), path()),
    () => Deno.rename(path(), path()),
    () => Deno.remove(path(), { recursive: either() }),
    () => {
      const { isDirectory, size } = Deno.statSync(path());
      return isDirectory || size;
    },
    () => keep(),
    () => keep({ write: true, create: either() }),
    () => keep({ write: true, createNew: true }),
    () => pick(open)?.write(bytes()),
    () => pick(open)?.writeSync(bytes()),
    () => pick(open)?.seekSync(next() % 30, Deno.SeekMode.Start),
    () => pick(open)?.truncateSync(next() % 30),
    async () => {
      const into = bytes();
      return [await pick(open)?.read(into), ...into];
    },
    () => open.shift()?.close(),
  ];
  const results = [];
  for (let step = 0; step < 150; step++) {
    const call = pick(calls);
    try {
      results.push([`${call}`, await call() ?? "nothing"]);
    } catch (error) {
      results.push([`${call}`, error.name, error.code]);
    }
  }
  for (const file of open) file.close();
  return results;
}

function installed(options) {
  const disk = new MemoryDisk(options);
  return Object.assign(disk, { [Symbol.dispose]: disk.install() });
}

testWith("read", "write")(
  "random calls have the same results in memory as on a real disk",
  async () => {
    if (Deno.build.os !== "linux") return;
    for (let seed = 0; seed < 20; seed++) {
      using dir = tempDir();
      using disk = installed();
      assertEquals(await play(disk.root, seed), await play(dir.root, seed));
      assertEquals(disk.openFiles, 0);
      const sum = disk.list().reduce((sum, { size }) => sum + size, 0);
      assertEquals(disk.usedBytes, sum);
    }
  },
);

Deno.test("a write past the capacity is partial, and then fails", async () => {
  using disk = installed({ capacity: 10 });
  const path = `${disk.root}/file`;
  const error = await assertRejects(() =>
    Deno.writeFile(path, randomBytes(15))
  );
  assertEquals([error, diskError("full")].map(isDiskFull), [true, true]);
  assertEquals(disk.list(), [{ path: "file", size: 10 }]);
});

Deno.test("a crash frees the locks, and shuts the old process out", async () => {
  using disk = installed();
  const path = `${disk.root}/file`;
  const lock = () =>
    Deno.openSync(`${disk.root}/file`, { write: true, create: true });
  const file = lock();
  assertEquals([file.tryLockSync(true), lock().tryLockSync(true)], [
    true,
    false,
  ]);
  const underWay = [file.write(randomBytes(5)), Deno.remove(path)];
  disk.crash();
  for (const call of underWay) await assertRejects(() => call);
  assertThrows(() => Deno.removeSync(path));
  assertEquals([disk.openFiles, disk.list()], [0, [{ path: "file", size: 0 }]]);
  assertEquals(lock().tryLockSync(true), true);
});

Deno.test("FileStore and saveBody run on the disk in memory", async () => {
  const calls = new Set();
  using disk = installed({ beforeCall: (name) => void calls.add(name) });
  const body = randomBytes(5000);
  {
    await using store = new FileStore({ dir: `${disk.root}/store` });
    assertThrows(() => new FileStore({ dir: `${disk.root}/store` }));
    const handler = withSplitRequests(async (request) => {
      await saveBody(request, `${disk.root}/moved`);
      await saveBody(new Request(request.url, init), `${disk.root}/streamed`);
      return new Response(body);
    }, { store });
    const fetch = (url, init) => handler(new Request(url, init));
    const init = { method: "POST", body, packetSize: 1000, fetch };
    assertBytes(
      await (await splitFetch("http://127.0.0.1", init)).bytes(),
      body,
    );
  }
  for (const name of ["moved", "streamed"]) assertBytes(disk.read(name), body);
  assertEquals([calls.has("rename"), calls.has("fs.rename")], [true, true]);
  assertEquals(disk.openFiles, 0);
});
