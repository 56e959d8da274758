// Delta downloads from nginx against Debian's zsync. Each contender is a process,
// and both read zsyncmake's index. ZSYNC_CASES=edits,zeros runs only those cases.
import { createCipheriv } from "node:crypto";
import { succeed, tempDir } from "../tests/support/process.js";
import { nginx } from "../tests/support/web_servers.js";
import { edited } from "../tests/support/zsync_blocks.js";
import { MIB, milliseconds, race, report, script } from "./measure.js";

const SIZE = 256 * MIB;
const EDITS = 400;
/** In memory, so that the disk's moods stay out of the figures. */
const RAM_DISK = "/dev/shm";
const ROUNDS = {
  rounds: Number(Deno.env.get("ZSYNC_ROUNDS") ?? 5),
  warmUps: 0,
};

/** Seeded bytes in which no block repeats, even over gigabytes. */
const noise = (size, seed) =>
  createCipheriv("aes-128-ctr", Buffer.alloc(16, seed), Buffer.alloc(16))
    .update(Buffer.alloc(size));

/** Runs our client, and gives its peak memory in MB. */
async function client(...args) {
  const command = script("zsync_client.js", ...args);
  return (await succeed(Deno.execPath(), command)).stdout / 1e6;
}

const zsyncmake = (dir) =>
  succeed("zsyncmake", ["-u", "new", "new"], { cwd: dir.root });

/** Races the named tools from `old` to `content`. Gives times, and the bytes that nginx sent. */
async function update(content, old, names = ["ours", "zsync"]) {
  using dir = tempDir(RAM_DISK);
  const [target, log] = [dir.path("target"), dir.path("log")];
  await Deno.writeFile(dir.path("new"), content);
  await Deno.writeFile(dir.path("old"), old);
  await zsyncmake(dir);
  await using server = await nginx(dir, `access_log ${log};`);
  const url = `${server.url}/new`;
  const tools = {
    ours: () => client("get", url, target, dir.path("old")),
    zsync: () =>
      succeed("zsync", ["-q", "-i", "old", "-o", "target", `${url}.zsync`], {
        cwd: dir.root,
      }),
  };
  const bytes = {};
  const contender = (name) => async () => {
    await tools[name]();
    return async () => {
      await succeed("cmp", [dir.path("new"), target]);
      await Deno.remove(target);
      const replies = (await Deno.readTextFile(log)).matchAll(
        /" \d{3} (\d+) /g,
      );
      bytes[name] = replies.reduce((sum, [, size]) => sum + Number(size), 0);
      await Deno.truncate(log);
    };
  };
  const contenders = names.map((name) => [name, contender(name)]);
  return { times: await race(Object.fromEntries(contenders), ROUNDS), bytes };
}

function compare(label, { times, bytes }, targets = {}) {
  report(`${label}: time / zsync's`, times.ours / times.zsync, {
    atMost: targets.time,
    detail: milliseconds(times),
  });
  report(`${label}: bytes / zsync's`, bytes.ours / bytes.zsync, {
    atMost: targets.bytes,
    detail: `ours ${bytes.ours}, zsync ${bytes.zsync}`,
  });
}

const CASES = {
  async edits() {
    const content = noise(SIZE, 1);
    const result = await update(content, edited(content, EDITS));
    compare("256 MiB, 400 edits", result, { time: 1, bytes: 1.1 });
  },

  async unrelated() {
    const result = await update(noise(SIZE, 1), noise(SIZE, 2));
    compare("256 MiB, nothing in common", result);
  },

  async zeros() {
    const zeros = new Uint8Array(SIZE);
    compare("256 MiB of zeros", await update(zeros, zeros));
  },

  async index() {
    using dir = tempDir(RAM_DISK);
    await Deno.writeFile(dir.path("new"), noise(SIZE, 1));
    const times = await race({
      ours: () => client("index", dir.path("new"), dir.path("index")),
      zsyncmake: () => zsyncmake(dir),
    }, ROUNDS);
    report("256 MiB: zsyncIndex / zsyncmake", times.ours / times.zsyncmake, {
      detail: milliseconds(times),
    });
  },

  async growth() {
    const olds = {
      edits: (content) => edited(content, EDITS * content.length / SIZE),
      "nothing in common": (content) => noise(content.length, 2),
    };
    for (const [label, oldOf] of Object.entries(olds)) {
      const times = {};
      for (const [name, size] of [["small", SIZE / 2], ["large", SIZE * 2]]) {
        const content = noise(size, 1);
        times[name] =
          (await update(content, oldOf(content), ["ours"])).times.ours;
      }
      report(`512 MiB / 128 MiB, ${label}`, times.large / times.small, {
        atMost: 4.4,
        detail: milliseconds(times),
      });
    }
  },

  async memory() {
    using dir = tempDir();
    const [source, old, target] = ["new", "old", "target"].map(dir.path);
    // The files are sparse: 40 islands of noise, which the old one has edited.
    for (let seed = 1; seed <= 40; seed++) {
      const island = noise(MIB, seed);
      for (
        const [path, bytes] of [[source, island], [old, edited(island, 10)]]
      ) {
        await Deno.writeFile(path, bytes, { append: true });
        await Deno.truncate(path, seed * 128 * MIB);
      }
    }
    await using server = await nginx(dir);
    for (
      const args of [
        ["index", source, `${source}.zsync`],
        ["get", `${server.url}/new`, target, old],
      ]
    ) {
      const start = performance.now();
      report(`5 GiB: peak memory of ${args[0]}, MB`, await client(...args), {
        atMost: 200,
        detail: milliseconds({ took: performance.now() - start }),
      });
    }
    await succeed("cmp", [source, target]);
  },
};

const chosen = Deno.env.get("ZSYNC_CASES")?.split(",") ?? Object.keys(CASES);
for (const name of chosen) await CASES[name]();
