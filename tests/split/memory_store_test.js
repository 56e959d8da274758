import { assertEquals } from "@std/assert";
import { mock } from "node:test";
import { MemoryStore, withSplitRequests } from "../../mod.ts";
import { inProject, succeed } from "../support/process.js";
import { echo, KEY } from "../support/split.js";
import { testWith } from "../support/harness.js";
import { storeContract } from "./store_contract.js";

storeContract((name, body) =>
  testWith("net")(`MemoryStore ${name}`, () => body(new MemoryStore()))
);

Deno.test("a keyed answer lingers for 30 s", async () => {
  mock.timers.enable({ apis: ["Date"], now: 0 });
  try {
    const handler = withSplitRequests(echo);
    const url = `http://127.0.0.1/?maxPackets=1&splitKey=${KEY}`;
    const statuses = [];
    for (const wait of [0, 29_000, 30_001]) {
      mock.timers.tick(wait);
      statuses.push((await handler(new Request(url))).status);
    }
    assertEquals(statuses, [200, 200, 400]);
  } finally {
    mock.timers.reset();
  }
});

testWith("run")("an open transfer lets the process exit", async () => {
  const { stdout } = await succeed(Deno.execPath(), ["run", "-"], {
    cwd: inProject(""),
    input: `import { withSplitRequests } from "./mod.ts";
      const handler = withSplitRequests(() => new Response());
      console.log((await handler(new Request("http://x/?maxPackets=2"))).status);`,
  });
  assertEquals(stdout, "200\n");
});
