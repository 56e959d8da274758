import { assertEquals } from "@std/assert";
import { FileStore, withSplitRequests } from "../../mod.ts";
import { MemoryDisk } from "../simulation/memory_disk.js";
import { randomBytes } from "../support/bytes.js";
import { breaking, direct } from "../support/resumable.js";

Deno.test("FileStore gives the disk back the bytes of a packet that was cut", async () => {
  let most = 0;
  const beforeCall = () => void (most = Math.max(most, disk.usedBytes));
  const disk = new MemoryDisk({ beforeCall });
  using _installed = { [Symbol.dispose]: disk.install() };
  await using store = new FileStore({ dir: disk.root });
  const fetch = direct(withSplitRequests(() => new Response(), { store }));
  const post = async (query, body) =>
    await (await fetch(`http://127.0.0.1/?${query}`, { method: "POST", body }))
      .json();
  const { id } = await post("maxPackets=3", randomBytes(1000));
  const before = [disk.list(), await store.usage()];
  const chunks = [1, 2, 3].map((seed) => randomBytes(2 ** 20, seed));
  const { status } = await post(`requestId=${id}&packet=1`, breaking(chunks));
  assertEquals([status, most > 2 ** 20], ["error", true]);
  assertEquals([disk.list(), await store.usage()], before);
});
