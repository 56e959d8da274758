// withResumableUploads against @tus/server, under the same client, and its memory.
import { workbench } from "./files_workbench.js";
import { median, memoryOf, milliseconds, report } from "./measure.js";

const CHUNK_SIZES = { "one PATCH": Infinity, "pieces of 8 MB": 8e6 };
const ROUNDS = 3;

async function againstTus(mebibytes) {
  using bench = workbench(mebibytes);
  await using ours = await bench.serve("tus");
  await using tus = await bench.serveTus();
  for (const [label, chunkSize] of Object.entries(CHUNK_SIZES)) {
    const samples = { ours: [], tus: [] };
    while (samples.tus.length < ROUNDS) {
      samples.ours.push((await bench.sendByTus(ours.url, chunkSize)).ms);
      await bench.check();
      const { ms, name } = await bench.sendByTus(tus.url, chunkSize);
      await bench.check(bench.path(`tus/${name}`));
      samples.tus.push(ms);
    }
    const times = { ours: median(samples.ours), tus: median(samples.tus) };
    report(`${mebibytes} MiB in ${label}: ours / tus`, times.ours / times.tus, {
      atMost: chunkSize === Infinity ? 1 : 0.7,
      detail: milliseconds(times),
    });
  }
}

async function memory(mebibytes) {
  using bench = workbench(mebibytes);
  await using server = await bench.serve("tus");
  await bench.sendByTus(server.url, Infinity);
  const { peak } = memoryOf(server.pid);
  await bench.check();
  report(`${mebibytes} MiB in one PATCH: server's peak, MB`, peak / 1e6, {
    atMost: 200,
  });
}

await againstTus(1024);
await memory(5120);
