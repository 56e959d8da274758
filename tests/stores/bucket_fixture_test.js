// What format 1 of BucketStore has stored must open in every later version.
import { assertEquals, assertMatch } from "@std/assert";
import { mock } from "node:test";
import { fleet, MemoryBodies } from "../support/bucket.js";
import { utf8 } from "../support/bytes.js";
import { client, TUS } from "../support/resumable.js";
import { KEY } from "../support/split.js";
import fixture from "./bucket_v1.json" with { type: "json" };

Deno.test("BucketStore goes on with the transfers of format 1", async () => {
  const { now, ids, upload, objects } = fixture;
  mock.timers.enable({ apis: ["Date"], now });
  try {
    using bodies = new MemoryBodies();
    for (const [name, text] of Object.entries(objects)) {
      await bodies.put(name, utf8(text));
    }
    mock.timers.tick(20_000);
    const server = fleet(bodies);
    const packetOf = async (...call) => (await server.post(...call)).packet;
    const key = (name) => `&splitKey=${KEY}${name}`;

    assertEquals(
      await packetOf(`requestId=${ids.plain}&packet=1`, "end"),
      "plain end",
    );
    assertEquals(
      await packetOf(`requestId=${ids.long}&packet=170${key("long")}`, "end"),
      "first 50 100 150 end",
    );
    const read = "getResponse=true&responseId=";
    assertEquals(await packetOf(`${read}${ids.short}&packet=1`), "t on");
    assertEquals(
      await packetOf(`${read}${ids.answer}&packet=129${key("answered")}`),
      "end",
    );
    assertEquals(
      (await server.post(`maxPackets=1${key("released")}`)).code,
      400,
    );
    const tus = client(TUS, upload, server.fetch);
    await tus.finish(await tus.offset(), "end");
    assertEquals((await tus.answer()).text, "tusend");
    mock.timers.tick(20_000);
    assertMatch(
      (await server.post(`maxPackets=1${key("running")}`)).message,
      /stopped before it answered/,
    );
    assertEquals([server.runs, server.errors], [3, []]);
  } finally {
    mock.timers.reset();
  }
});
