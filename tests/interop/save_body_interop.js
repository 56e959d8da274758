// saveBody with the store on one file system and the target on another.
import { assertEquals, assertNotEquals } from "@std/assert";
import { FileStore, saveBody } from "../../mod.ts";
import { assertBytes, randomBytes } from "../support/bytes.js";
import { tempDir } from "../support/process.js";
import { post, splitServer } from "../support/split.js";

Deno.test("saveBody copies to another file system", async () => {
  using ram = tempDir("/dev/shm");
  using disk = tempDir();
  assertNotEquals(Deno.statSync(ram.root).dev, Deno.statSync(disk.root).dev);
  await using store = new FileStore({ dir: ram.root });
  using server = splitServer(async (request) => {
    await saveBody(request, disk.path("file"));
    return new Response("saved");
  }, { store });
  const body = randomBytes(3_000_000);
  assertEquals(await (await post(server, body)).text(), "saved");
  assertBytes(Deno.readFileSync(disk.path("file")), body);
  assertEquals(disk.list(), ["file"]);
});
