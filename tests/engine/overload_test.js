// A busy server's timers can wait for many seconds while its calls are served.
import { assertEquals } from "@std/assert";
import { mock } from "node:test";
import { FileStore, MemoryStore, withSplitRequests } from "../../mod.ts";
import { utf8 } from "../support/bytes.js";
import { testWith } from "../support/harness.js";
import { tempDir } from "../support/process.js";
import { echo, KEY } from "../support/split.js";

const test = testWith("read", "write");
const STATUS = "getResponse=true&responseId=-1&splitAsk=status";
const STORES = {
  MemoryStore: () => new MemoryStore(),
  FileStore: (dir) => new FileStore({ dir }),
};

const caller = (serve) => async (query, body) => {
  const url = `http://127.0.0.1/?${query}&splitKey=${KEY}`;
  const reply = await serve(new Request(url, { method: "POST", body }));
  return { code: reply.status, ...await reply.json() };
};

for (const [name, makeStore] of Object.entries(STORES)) {
  test(`${name} ends no packet and no run while timers are held up`, async () => {
    using dir = tempDir();
    const { setTimeout } = globalThis;
    mock.timers.enable({ apis: ["Date"], now: Date.now() });
    globalThis.setTimeout = () => 0;
    const store = makeStore(dir.root);
    try {
      const [started, answer] = [1, 2].map(() => Promise.withResolvers());
      const call = caller(withSplitRequests(async (request) => {
        started.resolve();
        await answer.promise;
        return echo(request);
      }, { store }));
      const expectForAMinute = async (status) => {
        for (let second = 0; second < 60; second++) {
          mock.timers.tick(1000);
          assertEquals((await call(STATUS)).status, status);
        }
      };
      const { readable, writable } = new TransformStream();
      const sender = writable.getWriter();
      const reply = call("maxPackets=1", readable);
      await sender.write(utf8("slow"));
      await expectForAMinute("receiving");
      await sender.close();
      await started.promise;
      await expectForAMinute("running");
      answer.resolve();
      assertEquals((await reply).packet, "slow");
    } finally {
      await store.close?.();
      globalThis.setTimeout = setTimeout;
      mock.timers.reset();
    }
  });
}

Deno.test("maxPackets holds for an open count, whether or not a packet names it", async () => {
  const call = caller(withSplitRequests(echo, { maxPackets: 3 }));
  const { id } = await call("maxPackets=open", "");
  for (const count of ["", "&maxPackets=open"]) {
    const codes = [];
    for (const index of [1, 3, 4, 50]) {
      const reply = await call(`requestId=${id}&packet=${index}${count}`, "a");
      codes.push(reply.code);
    }
    assertEquals(codes, [200, 200, 413, 413]);
  }
});
