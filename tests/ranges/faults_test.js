import { assert, assertEquals } from "@std/assert";
import { Buffer } from "node:buffer";
import { download, DownloadError } from "../../mod.ts";
import { assertBytes, seeded } from "../support/bytes.js";
import { eventually, sleep, testWith } from "../support/harness.js";
import { inProject, start, tempDir } from "../support/process.js";
import {
  askedOf,
  fileServer,
  patched,
  scattered,
  shortened,
  throttled,
} from "../support/ranges.js";

const test = testWith("read", "write", "net", "run");
const SIZE = 600_000;

/** A server that spoils half of its first 12 answers, and lists its versions. */
function faultyServer(seed, rate = Infinity) {
  const next = seeded(seed);
  const share = () => next() % 100 / 100;
  const server = fileServer(async (request, honest) => {
    const asked = askedOf(request);
    const ask = (ranges) =>
      honest({ range: `bytes=${ranges.map((range) => range.join("-"))}` });
    const faults = [
      async () => shortened(await honest(), share()),
      async () => shortened(await honest(), share(), "stall"),
      () =>
        ask(
          asked.map((
            [first, last],
          ) => [first, first + Math.floor((last - first) * share())]),
        ),
      () => ask(asked.toReversed()),
      () => ask([[next() % SIZE, SIZE]]),
      () => honest({ range: null }),
      () => new Response("error page", { status: 503 }),
      async () => {
        const response = await honest({ "if-range": null });
        server.versions.push(server.swap());
        return response;
      },
    ];
    const fault = server.log.length <= 12 &&
      faults[next() % (faults.length * 2)];
    return throttled(await (fault || honest)(), rate);
  }, SIZE);
  return Object.assign(server, { versions: [server.content] });
}

function assertOneVersion(bytes, versions) {
  const isExact = versions.some((version) =>
    Buffer.compare(bytes, version) === 0
  );
  assert(isExact, "the file is no version that the server ever had");
}

test("under seeded faults, a download is exact or fails clearly", async () => {
  const outcomes = await Promise.all(
    Array.from({ length: 40 }, async (_, seed) => {
      using dir = tempDir();
      using server = faultyServer(seed);
      const ranges = seed % 2 === 0 ? undefined : scattered(250, SIZE);
      const zeros = new Uint8Array(SIZE);
      if (ranges) await Deno.writeFile(dir.path("f"), zeros);
      try {
        await download(server.url, dir.path("f"), {
          ranges,
          retries: 3,
          stallTimeoutMs: 1000,
        });
      } catch (error) {
        assert(error instanceof DownloadError, error);
        assert(ranges || !dir.list().includes("f"));
        return "failed";
      }
      const versions = server.versions.map((all) =>
        ranges ? patched(zeros, all, ranges) : all
      );
      assertOneVersion(await Deno.readFile(dir.path("f")), versions);
      return "exact";
    }),
  );
  assert(
    outcomes.filter((outcome) => outcome === "exact").length >= 30,
    String(outcomes),
  );
});

const startDownload = (server, dir) =>
  start(Deno.execPath(), [
    "run",
    "-A",
    inProject("examples/resume_download.ts"),
    server.url,
    dir.path("f"),
  ]);

test("a process that is killed at random never leaves a wrong file", async () => {
  for (const seed of [1, 2, 3]) {
    using dir = tempDir();
    using server = faultyServer(seed, 400_000);
    const next = seeded(seed);
    for (let kills = 0; !dir.list().includes("f"); kills++) {
      assert(kills < 60, "the download never finished");
      const requests = server.log.length;
      await using process = startDownload(server, dir);
      await eventually(() => server.log.length > requests);
      await sleep(next() % (300 + kills * 50));
      await process.kill("SIGKILL");
    }
    assertOneVersion(await Deno.readFile(dir.path("f")), server.versions);
  }
});

test("after kill -9, the next run fetches only what is missing", async () => {
  using dir = tempDir();
  let stalls = true;
  using server = fileServer(async (_, honest, { log }) =>
    stalls && log.length > 1
      ? shortened(await honest(), 0.5, "stall")
      : honest()
  );
  const recorded = () =>
    Deno.readTextFile(dir.path("f.piecewise-resume")).then(JSON.parse)
      .then(
        ({ ranges }) => ranges.reduce((sum, [a, b]) => sum + b - a + 1, 0),
        () => 0,
      );
  await using process = startDownload(server, dir);
  await eventually(async () => await recorded() === 516_384);
  await process.kill("SIGKILL");
  stalls = false;
  assertEquals(
    (await download(server.url, dir.path("f"))).written,
    1e6 - 516_384,
  );
  assertBytes(await Deno.readFile(dir.path("f")), server.content);
});
