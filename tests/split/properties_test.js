import { assert, assertEquals } from "@std/assert";
import fc from "fast-check";
import { MemoryStore, splitFetch, withSplitRequests } from "../../mod.ts";
import {
  assertBytes,
  cut,
  join,
  randomBytes,
  seeded,
  utf8,
} from "../support/bytes.js";
import { sleep } from "../support/harness.js";
import { KEY, proxyReply, releasedFetch, silence } from "../support/split.js";
import { casesOf } from "../support/cases.js";

const anyText = fc.string({
  unit: fc.oneof(
    fc.string({ unit: "binary", maxLength: 1 }),
    fc.string({ unit: "binary-ascii", maxLength: 3 }),
    fc.constantFrom('"', "\\", "\n", "\ufeff", ',"packet":"', "\\u0041"),
  ),
  size: "medium",
});
const anyBody = fc.oneof(anyText.map(utf8), fc.uint8Array({ size: "medium" }));
const anySize = fc.integer({ min: 1, max: 60 });

/** An echo handler that answers whole or in chunks, and counts its runs. */
function echoServer(responsePacketSize, chunkSize) {
  const server = { runs: 0, store: new MemoryStore() };
  const handler = withSplitRequests(async (request) => {
    server.runs++;
    const body = await request.bytes();
    const whole = chunkSize % 2 === 0;
    return new Response(
      whole ? body : ReadableStream.from(cut(body, chunkSize)),
    );
  }, { responsePacketSize, store: server.store });
  server.fetch = async (url, init) => await handler(new Request(url, init));
  server.call = async (query, body) => {
    const init = body && { method: "POST", body };
    return (await server.fetch(`http://127.0.0.1/?${query}`, init)).json();
  };
  return server;
}

Deno.test("plain: any text, sizes, order and duplicates", () =>
  fc.assert(
    fc.asyncProperty(
      anyText,
      fc.tuple(anySize, anySize, anySize),
      fc.infiniteStream(fc.nat()),
      async (text, [requestSize, responseSize, chunkSize], picks) => {
        const server = echoServer(responseSize, chunkSize);
        const packets = [...cut(utf8(text), requestSize), new Uint8Array()];
        let reply;
        while (reply?.status !== "success") {
          assert(reply?.status !== "error", reply?.message);
          const index = picks.next().value % packets.length;
          const opening = reply
            ? `requestId=${reply.id}`
            : `maxPackets=${packets.length}`;
          reply = await server.call(
            `${opening}&packet=${index}`,
            packets[index],
          );
        }
        const answer = [reply.packet];
        for (let index = reply.maxPackets - 1; index > 0; index--) {
          const query =
            `getResponse=true&responseId=${reply.id}&packet=${index}`;
          answer[index] = (await server.call(query)).packet;
        }
        assertEquals(answer.join(""), text);
        for (const packet of answer) {
          assert(packet.isWellFormed());
          assert(utf8(packet).length <= Math.max(responseSize, 4));
        }
        assertEquals(server.runs, 1);
        assertEquals(await server.store.usage(), { transfers: 0, bytes: 0 });
      },
    ),
    { seed: 1, numRuns: casesOf(150) },
  ));

Deno.test("keyed: any body, with every packet repeated at once", () =>
  fc.assert(
    fc.asyncProperty(anyBody, anySize, async (body, size) => {
      const server = echoServer(10_000, size);
      const packets = [new Uint8Array(), ...cut(body, size)];
      const query = `maxPackets=${packets.length}&splitKey=${KEY}&packet=`;
      const replies = await Promise.all(
        [...packets.keys(), ...packets.keys()].reverse()
          .map((index) => server.call(query + index, packets[index])),
      );
      const answers = replies.filter(({ status }) => status !== "incomplete");
      assert(answers.length > 0);
      for (const { packet, encoding } of answers) {
        const decode = encoding ? Uint8Array.fromBase64 : utf8;
        assertBytes(decode(packet), body);
      }
      assertEquals(server.runs, 1);
    }),
    { seed: 2, numRuns: casesOf(100) },
  ));

Deno.test("splitFetch: lost requests, lost replies and late duplicates", async () => {
  const fate = fc.constantFrom("fine", "fine", "unsent", "unheard", "doubled");
  const cases = fc.sample(
    fc.tuple(
      anyBody,
      fc.tuple(anySize, anySize, anySize),
      fc.array(fate, { maxLength: 8 }),
    ),
    { seed: 3, numRuns: casesOf(200) },
  );
  // The cases run together, so that their back-off waits overlap.
  await Promise.all(
    cases.map(async ([body, [packetSize, responseSize, chunkSize], fates]) => {
      const server = echoServer(responseSize, chunkSize);
      const late = [];
      let losses = 0;
      const response = await splitFetch("http://127.0.0.1/", {
        method: "POST",
        body,
        packetSize,
        keyed: true,
        async fetch(url, init) {
          const fate = (losses < 4 && fates.shift()) || "fine";
          const deliver = () => server.fetch(url, { ...init, signal: null });
          if (fate === "doubled") late.push(deliver);
          if (fate === "fine" || fate === "doubled") return await deliver();
          if (fate === "unheard") await deliver();
          losses++;
          throw new TypeError("lost");
        },
      });
      assertBytes(join(await Array.fromAsync(response.body)), body);
      for (const deliver of late) await deliver();
      assertEquals(server.runs, 1);
    }),
  );
});

Deno.test("splitFetch: stalls, outages, caps and released servers", async () => {
  const fate = fc.constantFrom(
    ...["fine", "fine", "fine", "unsent", "unheard"],
    ...["silent", "silentReply", "slow", "outage", "timedOut"],
  );
  const cases = fc.sample(
    fc.record({
      seed: fc.nat(),
      size: fc.integer({ min: 0, max: 300_000 }),
      cap: fc.constantFrom(Infinity, 100_000, 20_000),
      replyCap: fc.constantFrom(Infinity, 100_000),
      releasedShare: fc.constantFrom(0, 0, 0.5, 1),
      fates: fc.array(fate, { maxLength: 10 }),
    }),
    { seed: 4, numRuns: casesOf(120) },
  );
  await Promise.all(cases.map(async (schedule) => {
    const { seed, size, cap, replyCap, releasedShare, fates } = schedule;
    const server = echoServer(undefined, 2);
    const random = seeded(seed);
    const body = randomBytes(size, seed);
    let [faults, downUntil] = [0, 0];
    async function deliver(url, init) {
      if (init.body?.length > cap) return proxyReply(413);
      const isReleased = random() / 2 ** 32 < releasedShare;
      const send = isReleased ? releasedFetch(server.fetch) : server.fetch;
      const reply = await send(url, { ...init, signal: null });
      const bytes = await reply.bytes();
      return bytes.length > replyCap
        ? proxyReply(502)
        : new Response(bytes, reply);
    }
    const response = await splitFetch("http://127.0.0.1/", {
      method: "POST",
      body,
      keyed: true,
      stallTimeoutMs: 100,
      retries: 20,
      async fetch(url, init) {
        const fate = (faults < 3 && fates.shift()) || "fine";
        if (fate !== "fine") faults++;
        if (fate === "outage") downUntil = Date.now() + 200;
        if (Date.now() < downUntil) return proxyReply(502);
        if (fate === "slow") await sleep(250);
        if (fate === "silent") return silence(init);
        if (fate === "unsent") throw new TypeError("lost");
        const reply = await deliver(url, init);
        if (fate === "unheard") throw new TypeError("lost");
        if (fate === "timedOut") return proxyReply(524);
        return fate === "silentReply" ? silence(init) : reply;
      },
    });
    assertBytes(await response.bytes(), body);
    assertEquals(server.runs, 1, JSON.stringify(schedule));
  }));
});
