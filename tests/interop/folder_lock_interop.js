// A child process shares its parent's open files between its fork and its exec.
import { FileStore } from "../../mod.ts";
import { tempDir } from "../support/process.js";

const SPAWNER = `
for (let count = 0; count < 100; count++) await new Deno.Command("true").output();
postMessage("done");
`;

Deno.test("a closed FileStore frees its folder while another thread spawns", async () => {
  using dir = tempDir();
  const url = `data:text/javascript,${encodeURIComponent(SPAWNER)}`;
  const worker = new Worker(url, { type: "module" });
  let isSpawning = true;
  worker.onmessage = worker.onerror = () => isSpawning = false;
  try {
    let store = new FileStore({ dir: dir.root });
    while (isSpawning) {
      await new Promise((resolve) => setTimeout(resolve, 1));
      await store.close();
      store = new FileStore({ dir: dir.root });
    }
    await store.close();
  } finally {
    worker.terminate();
  }
});
