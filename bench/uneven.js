// `download` against aria2 where connections or mirrors differ in speed.
import { download } from "../mod.ts";
import { assertBytes } from "../tests/support/bytes.js";
import { succeed, tempDir } from "../tests/support/process.js";
import { fileServer, throttled } from "../tests/support/ranges.js";
import { MIB, milliseconds, race, report, script } from "./measure.js";

const SIZE = 48 * MIB;
const ARIA2 = [
  "-q",
  "-x4",
  "-s4",
  "-k1M",
  "--file-allocation=none",
  "-otarget",
];

using dir = tempDir("/dev/shm");
const path = dir.path("target");
const serverAt = (rateOf) =>
  fileServer(async (_, honest, { log }) => {
    const rate = rateOf(log.length);
    return throttled(await honest(), rate);
  }, SIZE);

async function againstAria2(label, servers) {
  const urls = servers.map(({ url }) => `${url}/file`);
  const contender = (program, args) => async () => {
    for (const { log } of servers) log.length = 0;
    await succeed(program, args);
    return async () => {
      assertBytes(await Deno.readFile(path), servers[0].content);
      await Deno.remove(path);
    };
  };
  const times = await race({
    download: contender(
      Deno.execPath(),
      script("ranges_client.js", "download", urls[0], path, ...urls.slice(1)),
    ),
    aria2: contender("aria2c", [...ARIA2, "-d", dir.root, ...urls]),
  }, { rounds: 3, warmUps: 0 });
  report(`${label}: download / aria2`, times.download / times.aria2, {
    atMost: 1,
    detail: milliseconds(times),
  });
}

{
  using server = serverAt((request) => request === 2 ? 4 * MIB / 20 : 4 * MIB);
  await againstAria2("one slow connection of four", [server]);
}
{
  using slow = serverAt(() => MIB);
  using middling = serverAt(() => 4 * MIB);
  using fast = serverAt(() => 8 * MIB);
  await againstAria2("three unequal mirrors", [slow, middling, fast]);
}
for (const maxBytesPerSecond of [100_000, 10_000_000]) {
  using server = fileServer(undefined, 3 * maxBytesPerSecond);
  const { limited } = await race({
    limited: () =>
      download(server.url, path, { maxBytesPerSecond, overwrite: true }),
  }, { rounds: 1, warmUps: 0 });
  report(`a limit of ${maxBytesPerSecond} B/s: rate / limit`, 3000 / limited, {
    atMost: 1.05,
    atLeast: 0.95,
    detail: (3000 / limited).toFixed(3),
  });
}
