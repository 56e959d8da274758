// The released FileStore and today's, on one folder.
import { assertEquals, assertThrows } from "@std/assert";
import { FileStore, withSplitRequests } from "../../mod.ts";
import { tempDir } from "../support/process.js";
import { released } from "../support/released.js";
import { KEY } from "../support/split.js";

const { library: old } = await released("261905d");

async function post(store, query, body) {
  const wrap = store instanceof FileStore
    ? withSplitRequests
    : old.withSplitRequests;
  const serve = wrap(async (request) => new Response(await request.text()), {
    store,
  });
  const url = `http://127.0.0.1/?${query}&splitKey=${KEY}`;
  return (await serve(new Request(url, { method: "POST", body }))).json();
}

Deno.test("the released FileStore and today's never share a folder", async () => {
  const versions = [FileStore, old.FileStore];
  for (const [First, Second] of [versions, versions.toReversed()]) {
    using dir = tempDir();
    await using _ = new First({ dir: dir.root });
    assertThrows(() => new Second({ dir: dir.root }), Error, "Another");
  }
});

Deno.test("after a return to the release, the later use of a key goes on", async () => {
  using dir = tempDir();
  const first = new FileStore({ dir: dir.root });
  await post(first, "maxPackets=2", "earlier ");
  await first.close();
  const [{ name }] = [...Deno.readDirSync(dir.path("piecewise-v2"))]
    .filter(({ name }) => name !== "marks");
  const before = new Date(Date.now() - 10_000);
  Deno.utimeSync(dir.path(`piecewise-v2/${name}`), before, before);

  const second = new old.FileStore({ dir: dir.root });
  const { id } = await post(second, "maxPackets=2", "later ");
  await second.close();

  await using third = new FileStore({ dir: dir.root });
  assertEquals((await third.usage()).transfers, 1);
  const { packet } = await post(third, `requestId=${id}&packet=1`, "body");
  assertEquals(packet, "later body");
});
