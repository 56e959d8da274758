// The tarball's stores on other runtimes. hosts.js installs it, and calls `checkStores`.
import { assertEquals, assertMatch, assertThrows } from "@std/assert";
import { FileStore } from "../../mod.ts";
import { assertBytes } from "../support/bytes.js";
import { FAKE_KEY, fakeBucket } from "../support/fake_bucket.js";
import { run, start, succeed, tempDir } from "../support/process.js";
import { fileServer } from "../support/ranges.js";
import { redisServer } from "../support/redis.js";
import { released } from "../support/released.js";

const REFUSAL = /Another FileStore is using \//;

/** `runtimes` has the command of each, by name. `cwd` holds store_program.js. */
export async function checkStores(t, cwd, runtimes) {
  const options = { cwd, env: { DO_NOT_TRACK: "1" } };
  const on = (name, launch, ...job) => {
    const [program, ...args] = runtimes[name];
    return launch(program, [...args, "store_program.js", ...job], options);
  };
  const quietJob = async (name, job, ...args) => {
    using dir = tempDir();
    assertEquals((await on(name, succeed, job, dir.root, ...args)).stderr, "");
  };

  for (const name of ["Node", "Bun"]) {
    await t.step(`${name} runs every store`, async () => {
      await using redis = await redisServer();
      await using bucket = fakeBucket();
      const s3 = JSON.stringify({
        url: `${bucket.url}/bucket`,
        ...FAKE_KEY,
      });
      await quietJob(name, "stores", redis.url, s3);
    });
    await t.step(`${name} warns of nothing`, () => quietJob(name, "crowd"));
  }
  for (const name of ["Node", "Bun", "Deno 2.5"]) {
    await t.step(`${name} moves a body`, () => quietJob(name, "save"));
  }

  await t.step(
    "a folder passes from one killed runtime to the next",
    async () => {
      using dir = tempDir();
      const Released = (await released("261905d")).library.FileStore;
      const order = ["Node", "Deno 2.5", "Bun", "Deno", "Node"];
      let [id, reply] = ["", undefined];
      for (const [index, name] of order.entries()) {
        const query = `maxPackets=${order.length}&packet=${index}${id}`;
        await using holder = on(name, start, "packet", dir.root, query, name);
        reply = JSON.parse((await holder.printed(/.*\n/))[0]);
        id ||= `&requestId=${reply.id}`;
        for (const Store of [FileStore, Released]) {
          assertThrows(() => new Store({ dir: dir.root }), Error, "Another");
        }
        const rival = order[index + 1] ?? "Bun";
        assertMatch((await on(rival, run, "open", dir.root)).stderr, REFUSAL);
        await holder.kill("SIGKILL");
      }
      assertEquals(reply.packet, order.join(""));

      await using _holder = new Released({ dir: dir.root });
      await Promise.all(
        Object.keys(runtimes).map(async (name) => {
          assertMatch((await on(name, run, "open", dir.root)).stderr, REFUSAL);
        }),
      );
    },
  );

  await t.step("Node says so if it cannot lock", async () => {
    using dir = tempDir();
    const { stdout: node } = await succeed("node", ["-p", "process.execPath"]);
    const args = ["store_program.js", "open", dir.root];
    const env = { PATH: dir.root };
    const { stderr } = await run(node.trim(), args, { cwd, env });
    assertMatch(stderr, /Error: Cannot lock .* needs the program flock/);
  });

  await t.step("Deno 2.5 downloads, one at a time", async () => {
    using dir = tempDir();
    using files = fileServer();
    await on("Deno 2.5", succeed, "download", dir.root, files.url);
    assertBytes(Deno.readFileSync(dir.path("file")), files.content);
    assertEquals(Deno.readTextFileSync(dir.path("outcomes")), "locked,saved");
  });
}
