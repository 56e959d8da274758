// FileStore against tus, and its memory, growth and start-up.
import { assertEquals } from "@std/assert";
import { FileStore, saveBody, withSplitRequests } from "../mod.ts";
import { succeed, tempDir } from "../tests/support/process.js";
import { RAM_DISK, runClient, workbench } from "./files_workbench.js";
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

async function againstTus(packetSize, atMost) {
  using bench = workbench(1024);
  await using ours = await bench.serve();
  await using tus = await bench.serveTus();
  const samples = { ours: [], tus: [] };
  while (samples.tus.length < ROUNDS) {
    samples.ours.push(await bench.sendByCommand(ours.url, packetSize));
    await bench.check();
    const { ms, name } = await bench.sendByTus(tus.url, packetSize);
    await bench.check(bench.path(`tus/${name}`));
    samples.tus.push(ms);
  }
  const times = { ours: median(samples.ours), tus: median(samples.tus) };
  report(
    `1 GiB in pieces of ${packetSize / 1e6} MB: piecewise send / tus`,
    times.ours / times.tus,
    { atMost, detail: milliseconds(times) },
  );
}

/** The time from the start of the last call to its reply. That call is sent alone, and has one byte. */
async function waitAfterLastPacket(mebibytes) {
  const packet = new Uint8Array(8 * MIB);
  const count = mebibytes / 8;
  using dir = tempDir(RAM_DISK);
  await using store = new FileStore({ dir: dir.path("store") });
  const serve = withSplitRequests(async (request) => {
    await saveBody(request, dir.path("target"));
    return new Response();
  }, { store });
  const post = async (query, body) => {
    const init = { method: "POST", body };
    return (await serve(new Request(`http://127.0.0.1/?${query}`, init)))
      .json();
  };
  const { id } = await post(`maxPackets=${count + 1}`, packet);
  for (let index = 1; index < count; index++) {
    await post(`requestId=${id}&packet=${index}`, packet);
  }
  const start = performance.now();
  await post(`requestId=${id}&packet=${count}`, "a");
  const ms = performance.now() - start;
  assertEquals(Deno.statSync(dir.path("target")).size, mebibytes * MIB + 1);
  return ms;
}

async function lastWait() {
  const samples = { small: [], large: [] };
  await waitAfterLastPacket(8);
  while (samples.large.length < ROUNDS) {
    samples.small.push(await waitAfterLastPacket(512));
    samples.large.push(await waitAfterLastPacket(5120));
  }
  const [small, large] = Object.values(samples).map(median);
  report("wait after the last packet: 5 GiB / 512 MiB", large / small, {
    atMost: 2,
    detail: `${large.toFixed(1)} ms, ${small.toFixed(1)} ms`,
  });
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

await againstTus(1e6, 1);
await againstTus(8e6, 0.7);
await lastWait();
await growth();
await startUp();
