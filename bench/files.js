// FileStore against tus, and its memory, growth and start-up.
import { assertEquals } from "@std/assert";
import { FileStore, withSplitRequests } from "../mod.ts";
import { succeed, tempDir } from "../tests/support/process.js";
import { runClient, workbench } from "./files_workbench.js";
import {
  median,
  memoryOf,
  MIB,
  milliseconds,
  report,
  script,
} from "./measure.js";

const ROUNDS = 3;

/** Gives our client's time and peak memory. */
const ourClient = (options) =>
  runClient(script("files_client.js", JSON.stringify(options)));

async function againstTus() {
  using bench = workbench(1024);
  const { source } = bench;
  await using ours = await bench.serve();
  await using tus = await bench.serveTus();
  const send = async (options) => {
    const { ms } = await ourClient({ url: ours.url, source, ...options });
    await bench.check();
    return ms;
  };
  for (const packetSize of [1e6, 8e6]) {
    const samples = { plain: [], resuming: [], tus: [] };
    while (samples.tus.length < ROUNDS) {
      samples.plain.push(await send({ packetSize }));
      samples.resuming.push(
        await send({ packetSize, resumeKey: crypto.randomUUID() }),
      );
      const { ms, name } = await bench.sendByTus(tus.url, packetSize);
      await bench.check(bench.path(`tus/${name}`));
      samples.tus.push(ms);
    }
    const times = Object.fromEntries(
      Object.entries(samples).map(([name, all]) => [name, median(all)]),
    );
    const label = `1 GiB in pieces of ${packetSize / 1e6} MB`;
    report(`${label}: ours / tus`, times.plain / times.tus, {
      atMost: 1,
      detail: milliseconds(times),
    });
    report(`${label}: with resumeKey / tus`, times.resuming / times.tus);
  }
}

/** Each way to move a body has a fresh server. Gives the time of the default. */
async function memory(mebibytes) {
  using bench = workbench(mebibytes);
  const { source, target } = bench;
  const upload = (options) => (url) => ourClient({ url, source, ...options });
  const ways = {
    "1 MB": upload({}),
    "8 MB, resumeKey": upload({ packetSize: 8e6, resumeKey: "secret" }),
    "one packet": upload({ packetSize: mebibytes * MIB }),
    async "one packet by curl"(url) {
      await succeed("curl", ["-fsS", "-T", source, `${url}/up?maxPackets=1`]);
    },
    async answer(url) {
      await Deno.link(source, target);
      const result = await ourClient({ url, target: bench.path("answer") });
      await Deno.rename(bench.path("answer"), target);
      return result;
    },
  };
  const times = {};
  for (const [way, move] of Object.entries(ways)) {
    await using server = await bench.serve();
    const client = await move(server.url);
    const label = `${mebibytes} MiB, ${way}`;
    report(`${label}: server's peak, MB`, memoryOf(server.pid).peak / 1e6, {
      atMost: 200,
    });
    if (client) {
      report(`${label}: client's peak, MB`, client.peak / 1e6, {
        atMost: 150,
        detail: `${client.ms.toFixed(0)} ms`,
      });
    }
    times[way] = client?.ms;
    await bench.check();
  }
  return times["1 MB"];
}

async function growth() {
  const times = { small: await memory(512), large: await memory(5120) };
  report("5 GiB / 512 MiB", times.large / times.small, {
    atMost: 12,
    detail: milliseconds(times),
  });
}

async function startUp() {
  const transfers = 10_000;
  using dir = tempDir();
  {
    await using store = new FileStore({ dir: dir.root });
    const serve = withSplitRequests(() => new Response(), { store });
    for (let count = 0; count < transfers; count++) {
      const init = { method: "POST", body: new Uint8Array(1000) };
      await serve(new Request("http://127.0.0.1/?maxPackets=2", init));
    }
  }
  const samples = [];
  while (samples.length < ROUNDS) {
    const start = performance.now();
    await using store = new FileStore({ dir: dir.root });
    samples.push(performance.now() - start);
    assertEquals((await store.usage()).transfers, transfers);
  }
  report("start-up with 10,000 transfers, ms", median(samples));
}

await againstTus();
await growth();
await startUp();
