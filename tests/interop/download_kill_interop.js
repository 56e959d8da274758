import { assert, assertEquals } from "@std/assert";
import { download } from "../../mod.ts";
import { assertBytes, seeded } from "../support/bytes.js";
import { refusal } from "../support/download_faults_server.js";
import { eventually, sleep } from "../support/harness.js";
import { inProject, start, tempDir } from "../support/process.js";
import { fileServer, shortened, throttled } from "../support/ranges.js";

const startDownload = (server, dir) =>
  start(Deno.execPath(), [
    "run",
    "-A",
    inProject("examples/resume_download.ts"),
    server.url,
    dir.path("f"),
  ]);

Deno.test("a process that is killed at random never leaves a wrong file", async () => {
  for (const seed of [1, 2, 3, 4, 5]) {
    const next = seeded(seed);
    using dir = tempDir();
    using server = fileServer(async (_, honest, { log }) => {
      const faults = [
        async () => shortened(await honest(), next() % 100 / 100),
        () => honest({ range: null }),
        () => refusal(503),
        () => {
          versions.push(server.swap());
          return honest({ "if-range": null });
        },
      ];
      const fault = log.length <= 12 && faults[next() % (faults.length * 2)];
      return throttled(await (fault || honest)(), 400_000);
    }, 600_000);
    const versions = [server.content];
    for (let kills = 0; !dir.list().includes("f"); kills++) {
      assert(kills < 60, "the download never finished");
      const requests = server.log.length;
      await using process = startDownload(server, dir);
      await eventually(() => server.log.length > requests);
      await sleep(next() % (300 + kills * 50));
      await process.kill("SIGKILL");
    }
    const saved = await Deno.readFile(dir.path("f"));
    assertBytes(
      saved,
      versions.find((all) => all[0] === saved[0] && all[1] === saved[1]),
    );
  }
});

Deno.test("after kill -9, the next run fetches only what is missing", async () => {
  using dir = tempDir();
  let stalls = true;
  using server = fileServer(async (_, honest, { log }) => {
    if (!stalls) return honest();
    if (log.length > 1) return new Promise(() => {});
    return shortened(await honest(), 0.1, "stall");
  });
  const recorded = () =>
    Deno.readTextFile(dir.path("f.piecewise-resume")).then(JSON.parse)
      .then(({ parts }) => String(parts[0].ranges)).catch(() => "");
  await using process = startDownload(server, dir);
  await eventually(async () => await recorded() === "0,99999");
  await process.kill("SIGKILL");
  stalls = false;
  assertEquals((await download(server.url, dir.path("f"))).written, 900_000);
  assertBytes(await Deno.readFile(dir.path("f")), server.content);
});
