import { assertEquals } from "@std/assert";
import { download, RangeSaver } from "../mod.ts";
import { assertBytes, cut, randomBytes } from "../tests/support/bytes.js";
import { succeed, tempDir } from "../tests/support/process.js";
import {
  BYTERANGES,
  byteranges,
  fileServer,
  throttled,
} from "../tests/support/ranges.js";
import { nginx } from "../tests/support/web_servers.js";
import { MIB, milliseconds, race, report, script } from "./measure.js";

const GIB = 1024 * MIB;
/** In memory, so that the disk's moods stay out of the figures. */
const RAM_DISK = "/dev/shm";

/** Runs our client in a process of its own, and gives its peak memory in MB. */
async function client(tool, url, path) {
  const args = script("ranges_client.js", tool, url, path);
  return (await succeed(Deno.execPath(), args)).stdout / 1e6;
}

/** A contender that saves `source` as `target`, and later compares the two. */
const copying = (source, target, save) => async () => {
  await save();
  return async () => {
    await succeed("cmp", [source, target]);
    await Deno.remove(target);
  };
};

async function oneGibibyte() {
  using dir = tempDir(RAM_DISK);
  const [source, target] = [dir.path("source"), dir.path("target")];
  for (let seed = 0; seed < 16; seed++) {
    await Deno.writeFile(source, randomBytes(GIB / 16, seed), { append: true });
  }
  await using server = await nginx(dir);
  const url = `${server.url}/source`;
  const peaks = { saver: 0, download: 0 };
  const ours = (tool) => async () =>
    peaks[tool] = Math.max(peaks[tool], await client(tool, url, target));
  const aria2 = ["-q", "-x4", "-s4", "--file-allocation=none", "-otarget"];
  const savers = {
    saver: ours("saver"),
    curl: () => succeed("curl", ["-fsS", "-o", target, url]),
    download: ours("download"),
    aria2: () => succeed("aria2c", [...aria2, "-d", dir.root, url]),
  };
  const times = await race(
    Object.fromEntries(
      Object.entries(savers)
        .map(([name, save]) => [name, copying(source, target, save)]),
    ),
    { rounds: 7, warmUps: 1 },
  );
  report("1 GiB: RangeSaver / curl", times.saver / times.curl, {
    atMost: 1,
    detail: milliseconds(times),
  });
  report("1 GiB: download / aria2", times.download / times.aria2, {
    atMost: 1,
  });
  for (const [tool, peak] of Object.entries(peaks)) {
    report(`1 GiB: ${tool}'s peak memory, MB`, peak, { atMost: 150 });
  }
}

async function fiveGibibytes() {
  using dir = tempDir();
  const [source, target] = [dir.path("source"), dir.path("target")];
  await Deno.writeTextFile(source, "A sparse file");
  await Deno.truncate(source, 5 * GIB);
  await using server = await nginx(dir);
  for (const tool of ["saver", "download"]) {
    const peak = await client(tool, `${server.url}/source`, target);
    assertEquals((await Deno.stat(target)).size, 5 * GIB);
    await Deno.remove(target);
    report(`5 GiB: ${tool}'s peak memory, MB`, peak, { atMost: 150 });
  }
}

async function throttledConnections() {
  using dir = tempDir(RAM_DISK);
  using server = fileServer(
    async (_, honest) => throttled(await honest(), 4 * MIB),
    16 * MIB,
  );
  const path = dir.path("target");
  const over = (connections) => async () => {
    await download(server.url, path, { connections, overwrite: true });
    return async () => assertBytes(await Deno.readFile(path), server.content);
  };
  const times = await race({ one: over(1), four: over(4) }, {
    rounds: 3,
    warmUps: 0,
  });
  report("4 MiB/s each: one connection / four", times.one / times.four, {
    atLeast: 3.5,
    detail: milliseconds(times),
  });
}

async function smallParts() {
  using dir = tempDir(RAM_DISK);
  const saving = (count) => {
    const data = randomBytes(200);
    // Descending and apart: the dearest order for the list of saved ranges.
    const body = byteranges(Array.from({ length: count }, (_, index) => {
      const first = (count - index) * 400;
      return [`bytes ${first}-${first + 199}/*`, data];
    }));
    return async () => {
      using file = await Deno.create(dir.path("target"));
      const saver = new RangeSaver(file);
      const stream = ReadableStream.from(cut(body, 65_536));
      await saver.save(
        new Response(stream, { status: 206, headers: BYTERANGES }),
      );
      return () => assertEquals(saver.ranges.length, count);
    };
  };
  const times = await race({ few: saving(1000), many: saving(10_000) });
  report("10,000 parts / 1,000 parts", times.many / times.few, {
    atMost: 12,
    detail: milliseconds(times),
  });
}

await oneGibibyte();
await fiveGibibytes();
await throttledConnections();
await smallParts();
