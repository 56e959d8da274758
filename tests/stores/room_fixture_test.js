// A folder with receipts, reads and waits must open in every later release.
import { mock } from "node:test";
import { FileStore } from "../../mod.ts";
import { testWith } from "../support/harness.js";
import { tempDir } from "../support/process.js";
import { assertOpensWhole, SAVED_AT } from "./room_fixture.js";
import fixture from "./room_files_v1.json" with { type: "json" };

const test = testWith("net", "read", "write");

test("a full store's folder of format 1 opens whole", async () => {
  using dir = tempDir();
  for (const [name, content] of Object.entries(fixture.files)) {
    const folder = dir.path(name.replace(/[^/]*$/, ""));
    Deno.mkdirSync(folder, { recursive: true });
    Deno.writeTextFileSync(dir.path(name), content);
    Deno.utimeSync(folder, new Date(SAVED_AT), new Date(SAVED_AT));
  }
  mock.timers.enable({ apis: ["Date"], now: SAVED_AT });
  try {
    await using store = new FileStore({ dir: dir.root });
    await assertOpensWhole(store, fixture.urls, (ms) => mock.timers.tick(ms));
  } finally {
    mock.timers.reset();
  }
});
