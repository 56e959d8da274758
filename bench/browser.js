// A page uploads a file from disk, with splitFetch and with one plain fetch.
import { assertEquals } from "@std/assert";
import { withSplitRequests } from "../mod.ts";
import { bundleClient } from "../tests/support/bundle.js";
import { startChromium } from "../tests/support/chromium.js";
import { serve } from "../tests/support/net.js";
import { startServer, tempDir } from "../tests/support/process.js";
import { median, MIB, milliseconds, report, script } from "./measure.js";

const BYTES_PER_SECOND = 50_000_000;
const ROUNDS = 3;
const SCRIPTS = {
  "/client.js": await bundleClient(),
  "/page.js": await Deno.readTextFile(
    new URL("browser_page.js", import.meta.url),
  ),
};
const typed = (body, type) =>
  new Response(body, { headers: { "content-type": type } });

const count = withSplitRequests(async ({ body }) => {
  let bytes = 0;
  for await (const chunk of body) bytes += chunk.length;
  return Response.json(bytes);
});

/** Serves the page. `run(job)` gives it a job, and resolves to its result. */
function pageServer() {
  let asked = Promise.withResolvers();
  const server = serve(async (request) => {
    const { pathname } = new URL(request.url);
    if (pathname === "/count") return count(request);
    if (pathname in SCRIPTS) return typed(SCRIPTS[pathname], "text/javascript");
    if (pathname !== "/job") {
      return typed(
        '<script type="module" src="page.js"></script>',
        "text/html",
      );
    }
    const result = await request.json();
    return new Promise((reply) => asked.resolve({ result, reply }));
  });
  return Object.assign(server, {
    async run(job) {
      const { reply } = await asked.promise;
      asked = Promise.withResolvers();
      reply(Response.json(job));
      return (await asked.promise).result;
    },
  });
}

async function measure(label, size, roundTripMs) {
  using server = pageServer();
  await using link = roundTripMs
    ? await startServer(
      script("distance_relay.js", server.port, roundTripMs, BYTES_PER_SECOND),
    )
    : undefined;
  using profile = tempDir();
  await using browser = await startChromium((link ?? server).url, profile.root);
  const exited = browser.status.then(() => ({ error: browser.output() }));
  const samples = { plain: [], split: [], resumable: [] };
  for (let round = -1; round < ROUNDS; round++) {
    for (const sender in samples) {
      const { bytes, ms, error } = await Promise.race([
        server.run({ sender, size }),
        exited,
      ]);
      assertEquals(bytes, size, error);
      if (round >= 0) samples[sender].push(ms);
    }
  }
  const plain = median(samples.plain);
  for (const [sender, atMost] of [["split", 1.25], ["resumable", 1.6]]) {
    const ms = median(samples[sender]);
    report(`${label}: ${sender} / plain`, ms / plain, {
      atMost,
      detail: milliseconds({ [sender]: ms, plain }),
    });
  }
  // Chromium's other processes write to the profile until they have all gone.
  await browser.kill();
  await browser.status;
}

await measure("loopback, a 256 MiB file", 256 * MIB, 0);
await measure("150 ms, a 64 MiB file", 64 * MIB, 150);
