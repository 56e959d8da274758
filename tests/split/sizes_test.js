// How splitFetch chooses the size of packets, replies and its window.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { SplitError, splitFetch } from "../../mod.ts";
import { assertBytes, cut, randomBytes, utf8 } from "../support/bytes.js";
import { eventually, sleep, testWith } from "../support/harness.js";
import { nexusServer } from "../support/nexus.js";
import {
  capped,
  counting,
  echo,
  KEY,
  post,
  proxyReply,
  silence,
  splitServer,
} from "../support/split.js";
import { longTest } from "../support/cases.js";

const test = testWith("net");

/** The same bytes as each kind of body. */
const spellings = (bytes) => [
  { body: bytes },
  { body: new Blob([bytes]) },
  { body: ReadableStream.from(cut(bytes, 7001)) },
  {
    body: ReadableStream.from(cut(bytes, 7001)),
    headers: { "content-length": bytes.length },
  },
];

test("a raw reply is a line of JSON and a batch of packets", async () => {
  const body = randomBytes(5_000_000);
  for (
    const [responsePacketSize, run, size] of [[undefined, 62, 64_000], [
      500,
      1,
      500,
    ]]
  ) {
    using server = splitServer(() => new Response(body), {
      responsePacketSize,
    });
    const first = await server.get(`maxPackets=1&splitKey=${KEY}`);
    assertEquals(first.offers.run, run);
    const reply = await fetch(
      `${server.url}/?getResponse=true&responseId=${first.id}&packet=1&splitRun=999&splitKey=${KEY}`,
    );
    const bytes = await reply.bytes();
    const end = bytes.indexOf(10);
    const head = await new Response(bytes.subarray(0, end)).json();
    assertEquals(head.sizes, Array(run).fill(size));
    assertBytes(bytes.subarray(end + 1), body.subarray(size, size * (run + 1)));
  }
});

test("the new parameters stay the handler's own on other calls", async () => {
  using server = splitServer(({ url }) => new Response(url.repeat(3000)));
  const url = `${server.url}/?splitRun=3&splitAsk=status&splitRun=x`;
  assertEquals(await (await splitFetch(url)).text(), url.repeat(3000));
});

test("a large answer takes few calls, and its end awaits no release", async () => {
  using server = splitServer(() => new Response(randomBytes(9_000_000)));
  const release = Promise.withResolvers();
  let releaseSignal;
  const counted = counting((url, init) => {
    if (!url.includes("release")) return fetch(url, init);
    releaseSignal = init.signal;
    return Promise.race([silence(init), release.promise]);
  });
  let events = 0;
  const onProgress = ({ phase }) => phase === "download" && events++;
  const response = await splitFetch(server.url, { fetch: counted, onProgress });
  assertBytes(await response.bytes(), randomBytes(9_000_000));
  assertEquals([counted.calls.length, events], [5, 141]);
  assert(!releaseSignal.aborted, "the end waited until the release timed out");
  release.resolve(new Response());
});

test("the window grows on a far link, unless concurrency is given", async () => {
  using server = splitServer(echo, { responsePacketSize: 10 });
  for (const concurrency of [undefined, 4]) {
    const peak = { POST: 0, GET: 0 };
    const active = { POST: 0, GET: 0 };
    const response = await post(server, "a".repeat(200), {
      packetSize: 10,
      concurrency,
      async fetch(url, { method, ...init }) {
        peak[method] = Math.max(peak[method], ++active[method]);
        await sleep(100);
        return fetch(url, { method, ...init }).finally(() => active[method]--);
      },
    });
    assertEquals((await response.text()).length, 200);
    if (concurrency) assertEquals(peak, { POST: 4, GET: 4 });
    else assert(peak.POST > 4 && peak.GET > 4, JSON.stringify(peak));
  }
});

test("a busy server's maxCalls caps the calls, until it is lifted", async () => {
  using server = splitServer(echo, { responsePacketSize: 10 });
  /** The most calls under way for packets 1 to 8, later ones, and the answer. */
  async function peaks(maxCallsAt, options) {
    const peak = [0, 0, 0];
    let active = 0;
    const response = await post(server, "a".repeat(200), {
      packetSize: 10,
      ...options,
      async fetch(url, init) {
        if (/release|Ask/.test(url)) return fetch(url, init);
        const index = Number(new URL(url).searchParams.get("packet"));
        const stage = init.body ? Number(index > 8) : 2;
        peak[stage] = Math.max(peak[stage], ++active);
        const reply = await fetch(url, init);
        const bytes = await reply.bytes();
        active--;
        if (url.includes("splitRun")) return new Response(bytes);
        const envelope = await new Response(bytes).json();
        envelope.limits.maxCalls = maxCallsAt(index);
        return Response.json(envelope);
      },
    });
    assertEquals((await response.text()).length, 200);
    return peak;
  }
  assertEquals(await peaks(() => 1), [1, 1, 1]);
  assertEquals(await peaks(() => 2, { resumeKey: "secret" }), [2, 2, 2]);
  const three = { concurrency: 3 };
  assertEquals(await peaks(() => 2, three), [2, 2, 2]);
  const lifted = (index) => index < 8 ? 1 : undefined;
  assertEquals(await peaks(lifted, three), [1, 3, 3]);
  for (const absurd of [0, -1, 1.5, "1", null, {}, 1e300]) {
    assertEquals(await peaks(() => absurd, three), [3, 3, 3]);
  }
});

test("packets shrink until they pass a proxy's cap", async () => {
  using server = splitServer();
  for (const [size, cap] of [[2_000_000, 100_000], [90_000, 16_000]]) {
    const bytes = randomBytes(size);
    for (const init of spellings(bytes)) {
      const response = await post(server, null, {
        ...init,
        fetch: capped(cap),
      });
      assertBytes(await response.bytes(), bytes);
    }
  }
  assertEquals(server.runs, 8);
  for (
    const options of [{ fetch: capped(15_999) }, {
      fetch: capped(49_999),
      packetSize: 50_000,
    }]
  ) {
    const sent = () => post(server, randomBytes(100_000), options);
    await assertRejects(sent, SplitError, "lower packetSize");
  }
  await eventually(server.isEmpty);
});

longTest("raw replies shrink when a proxy refuses or cuts them", async () => {
  const body = randomBytes(5_000_000);
  using server = splitServer(() => new Response(body));
  for (
    const [cap, refuse] of [
      [500_000, () => proxyReply(502)],
      [500_000, () => proxyReply(413)],
      [100_000, () => proxyReply(500)],
      [500_000, (bytes) => new Response(bytes.subarray(0, 500_000))],
      [0, () => proxyReply(403)],
    ]
  ) {
    const response = await splitFetch(server.url, {
      retries: 0,
      async fetch(url, init) {
        const reply = await fetch(url, init);
        if (!url.includes("splitRun")) return reply;
        const bytes = await reply.bytes();
        return bytes.length > cap ? refuse(bytes) : new Response(bytes);
      },
    });
    assertBytes(await response.bytes(), body);
  }
});

test("a body over an announced limit fails after one packet", async () => {
  for (const limit of ["maxRequestBytes", "maxStoredBytes", "maxOwnerBytes"]) {
    using server = splitServer(echo, {
      [limit]: 2_500_000,
      owner: limit === "maxOwnerBytes" ? () => "ann" : undefined,
    });
    const counted = counting();
    const error = await assertRejects(
      () => post(server, new Uint8Array(2_500_001), { fetch: counted }),
      SplitError,
      `${limit} is 2500000`,
    );
    assertEquals(error.status, 413);
    assertEquals(counted.calls.filter(({ bytes }) => bytes).length, 1);
    await eventually(server.isEmpty);
  }
});

longTest(
  "text reaches Nexus HTTP Server whole, wherever the cuts fall",
  async () => {
    let received;
    using nexus = nexusServer((text) => (received = text, "ok"));
    for (
      const [text, packetSize] of [
        ["a".repeat(999_999) + "é", undefined],
        ["a".repeat(1_999_997) + "😀€", undefined],
        ...[1, 3, 4, 5, 7].map((size) => ["\ufeffa😀é€😀😀b€", size]),
      ]
    ) {
      for (const init of [{ body: text }, ...spellings(utf8(text))]) {
        const counted = counting();
        const response = await post(nexus, null, {
          ...init,
          packetSize,
          fetch: counted,
        });
        assertEquals(await response.text(), "ok");
        assert(received === text, `${packetSize}: the text differs`);
        const most = Math.max(packetSize ?? 1_000_000, 4);
        assert(counted.calls.every(({ bytes = 0 }) => bytes <= most));
      }
    }
  },
);

test("no packet starts with U+FEFF, which Nexus would drop", async () => {
  using nexus = nexusServer();
  const marks = (count) => "\ufeff".repeat(count);
  for (
    const [text, sizes, longest] of [
      ["abcd\ufeffe", [4, 5, 6], 0],
      ["😀\ufeff".repeat(4), [7, 8, 9, 10, 11, 12, 13], 0],
      [`é${marks(2)}b😀${marks(1)}`, [1, 2, 3], 8],
      [`abc${marks(40)}de${marks(9)}`, [4, 50], 123],
      [`${"a".repeat(9990)}${marks(9)}b`, [10_000], 0],
    ]
  ) {
    for (const packetSize of sizes) {
      for (const init of [{ body: text }, ...spellings(utf8(text))]) {
        const response = await post(nexus, null, {
          ...init,
          packetSize,
          retries: 0,
          fetch(url, init) {
            const { body = [] } = init;
            assert(body[0] !== 0xef, `${packetSize}: a mark starts a packet`);
            assert(body.length <= Math.max(packetSize, longest));
            return fetch(url, init);
          },
        });
        assertBytes(await response.bytes(), utf8(text));
      }
    }
  }
});

test("a body that starts as text and goes on as bytes keeps to packetSize", async () => {
  using server = splitServer();
  const bytes = new Uint8Array(100).fill(0x80).fill(65, 0, 25);
  for (const init of spellings(bytes)) {
    const options = { ...init, packetSize: 10, fetch: capped(10) };
    assertBytes(await (await post(server, null, options)).bytes(), bytes);
  }
});
