// The slower tests of BucketStore. It prints the counts that docs/bucket.md states.
import { assert, assertEquals } from "@std/assert";
import { splitFetch } from "../../mod.ts";
import { compareWithMemory, fleet, MemoryBodies } from "../support/bucket.js";
import { KEY } from "../support/split.js";

const PACKET_BYTES = 1000;
const measure = async (request) =>
  new Response(`${(await request.bytes()).length}`);

async function sendSplit(server, count, options) {
  const response = await splitFetch(server.url, {
    method: "POST",
    body: new Uint8Array(count * PACKET_BYTES),
    packetSize: PACKET_BYTES,
    fetch: server.fetch,
    ...options,
  });
  return await response.text();
}

const SENDERS = {
  counted: (server, count) => sendSplit(server, count, { concurrency: 1 }),
  "counted, 4 at once": (server, count) =>
    sendSplit(server, count, { concurrency: 4 }),
  async resumed(server, count) {
    const options = { resumeKey: KEY, concurrency: 1 };
    const stop = new AbortController();
    let calls = 0;
    const fetch = (url, init) => {
      if (++calls > count / 2) stop.abort();
      stop.signal.throwIfAborted();
      return server.fetch(url, init);
    };
    await sendSplit(server, count, { ...options, fetch, signal: stop.signal })
      .catch(() => {});
    assertEquals(server.runs, 0);
    return await sendSplit(server, count, options);
  },
  async tus(server, count) {
    const upload = await server.tus().start(count * PACKET_BYTES);
    for (let index = 0; index < count; index++) {
      await upload.append(index * PACKET_BYTES, new Uint8Array(PACKET_BYTES));
    }
    return (await upload.answer()).text;
  },
};

/** Counts the calls of `play` for 100 and for 1,000 packets. */
function testGrowth(name, mostPerPacket, play) {
  Deno.test(`calls to the bucket grow in step with the packets: ${name}`, async () => {
    const totals = [];
    for (const count of [100, 1000]) {
      using bodies = new MemoryBodies();
      await play(bodies, count);
      console.log(count, JSON.stringify(bodies.calls), bodies.total);
      totals.push(bodies.total);
      assert(bodies.total <= mostPerPacket * count);
      for (const [name, { bytes }] of bodies.objects) {
        if (name.includes("/log/")) assert(bytes.length < 32_000);
      }
    }
    assert(totals[1] < 12 * totals[0]);
  });
}

for (const [name, send] of Object.entries(SENDERS)) {
  testGrowth(name, 20, async (bodies, count) => {
    const server = fleet(bodies, { handler: measure });
    assertEquals(await send(server, count), `${count * PACKET_BYTES}`);
  });
}

testGrowth("an answer", 1, async (bodies, count) => {
  const answer = new Uint8Array(count * 64_000);
  const server = fleet(bodies, { handler: () => new Response(answer) });
  const response = await splitFetch(server.url, { fetch: server.fetch });
  assertEquals((await response.bytes()).length, answer.length);
});

Deno.test("no call of a request of 900 packets makes 1,000 calls to the bucket", async () => {
  // The last call deletes a request's objects only up to 400 of them.
  for (const count of [390, 900]) {
    using bodies = new MemoryBodies();
    const server = fleet(bodies, { handler: measure });
    let most = 0;
    const fetch = async (url, init) => {
      const before = bodies.total;
      const reply = await server.fetch(url, init);
      most = Math.max(most, bodies.total - before);
      return reply;
    };
    const length = await sendSplit(server, count, { fetch, concurrency: 1 });
    console.log(count, most);
    assertEquals([length, most < 1000], [`${count * PACKET_BYTES}`, true]);
  }
});

Deno.test("BucketStore gives what MemoryStore gives in many games", () =>
  compareWithMemory({ seed: 2, numRuns: 200 }));
