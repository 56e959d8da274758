// splitFetch on links that stall, fail or keep it waiting.
import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { mock } from "node:test";
import { SplitError, splitFetch, withSplitRequests } from "../../mod.ts";
import { assertBytes, randomBytes, text } from "../support/bytes.js";
import { sleep, testWith } from "../support/harness.js";
import { freePort, serve } from "../support/net.js";
import { nexusServer } from "../support/nexus.js";
import { relay } from "../support/relay.js";
import {
  echo,
  plainFetch,
  post,
  proxyReply,
  releasedFetch,
  silence,
  splitServer,
} from "../support/split.js";

const test = testWith("net");
const slowEcho = (ms) => (request) => sleep(ms).then(() => echo(request));
/** The cases run together, so that their waits overlap. */
const each = (cases, run) => Promise.all(cases.map(run));

/** A proxy that answers 524 when the server takes longer than `ms`. */
const impatient = (ms, inner = fetch) => async (url, init) => {
  const reply = inner(url, init);
  if (await Promise.race([reply, sleep(ms)])) return reply;
  reply.then((late) => late.body?.cancel()).catch(() => {});
  return proxyReply(524);
};

test("a connection that goes silent is given up, at any point", () =>
  each([
    [/packet=0&/, 0],
    [/packet=2&/, 0],
    [/packet=2&/, 1],
    [/packet=3&/, 1],
    [/"incomplete"/, 0],
    [/"success"/, 0],
    [/splitRun/, 0],
    [/"raw"/, 1],
  ], async ([pattern, chunksLater]) => {
    using server = splitServer();
    let left;
    using link = relay(server.port, {
      bytesPerSecond: 5_000_000,
      silences(chunk) {
        if (left === undefined && pattern.test(text(chunk))) left = chunksLater;
        return left !== undefined && left-- === 0;
      },
    });
    const body = randomBytes(400_000);
    const options = { packetSize: 100_000, stallTimeoutMs: 300 };
    assertBytes(await (await post(link, body, options)).bytes(), body);
    assert(left < 0, `${pattern} never came`);
    assertEquals(server.runs, 1);
  }));

test("a slow link that still moves is no stall, either way", async () => {
  using server = splitServer();
  using link = relay(server.port, { bytesPerSecond: 150_000 });
  const body = randomBytes(250_000);
  const response = await post(link, body, { stallTimeoutMs: 600, retries: 0 });
  assertBytes(await response.bytes(), body);
  assert(link.sent < 260_000, `${link.sent} bytes were sent`);
});

test("a packet that creeps into a buffering proxy still arrives", () =>
  each([fetch, releasedFetch(fetch), plainFetch], async (inner) => {
    using server = splitServer();
    const response = await post(server, "abcdefgh", {
      packetSize: 4,
      stallTimeoutMs: 150,
      fetch: (url, init) =>
        sleep(init.body ? 500 : 0).then(() => inner(url, init)),
    });
    assertEquals([await response.text(), server.runs], ["abcdefgh", 1]);
  }));

test("a link that stays dead ends in an error that says so", () =>
  each([[/packet=[1-9]|Ask/, /Packet 1 .* stalled/], [
    /responseId=\d/,
    /nothing came for 50 ms/,
  ]], async ([pattern, words]) => {
    using server = splitServer(echo, { responsePacketSize: 4 });
    const error = await assertRejects(
      async () =>
        (await post(server, "abcdefgh", {
          packetSize: 4,
          stallTimeoutMs: 50,
          retryForMs: 300,
          fetch: (url, init) =>
            pattern.test(url) ? silence(init) : fetch(url, init),
        })).text(),
      SplitError,
    );
    assertMatch(error.message, words);
  }));

test("a server that is slower than the stall timeout in all things is waited for", async () => {
  using server = splitServer(echo, { responsePacketSize: 4 });
  const calls = [];
  const response = await post(server, "abcdefghijkl", {
    packetSize: 4,
    stallTimeoutMs: 20,
    async fetch(url, init) {
      calls.push(url);
      await sleep(100);
      return fetch(url, init);
    },
  });
  assertEquals([await response.text(), server.runs], ["abcdefghijkl", 1]);
  const packets = calls.filter((url) => url.includes("maxPackets"));
  assert(packets.length <= 5, `${packets.length} copies of 3 packets`);
});

test("a packet that a slow server has stopped reading gets more time", async () => {
  using server = splitServer();
  const response = await post(server, "ab", {
    keyed: true,
    stallTimeoutMs: 20,
    retryForMs: 3000,
    async fetch(url, init) {
      if (url.includes("splitAsk")) {
        const arriving = [[0, 200]];
        return Response.json({ status: "receiving", keyed: true, arriving });
      }
      await sleep(200);
      return fetch(url, init);
    },
  });
  assertEquals([await response.text(), server.runs], ["ab", 1]);
});

test("a busy server gets one question at a time, and no copy beside a packet", async () => {
  using server = splitServer();
  const underWay = new Map();
  let most = 0;
  const response = await post(server, "abcdefghijklmnop", {
    packetSize: 4,
    stallTimeoutMs: 30,
    async fetch(url, init) {
      const live = (underWay.get(url) ?? []).filter(({ aborted }) => !aborted);
      underWay.set(url, [...live, init.signal]);
      most = Math.max(most, live.length + 1);
      await sleep(/requestId/.test(url) ? 250 : 5);
      const envelope = await (await fetch(url, init)).json();
      underWay.delete(url);
      if (envelope.limits) envelope.limits.maxCalls = 3;
      return Response.json(envelope);
    },
  });
  assertEquals([await response.text(), most], ["abcdefghijklmnop", 1]);
});

test("time in which the client's timers did not run ends no transfer", async () => {
  using server = splitServer(echo, { responsePacketSize: 4 });
  for (
    const [pattern, fail] of [
      [/requestId/, silence],
      [/requestId/, () => proxyReply(502)],
      [/responseId=\d/, silence],
    ]
  ) {
    const { now } = Date;
    let failures = 0;
    // The process stands still for longer than `retryForMs`, between two failures.
    const pause = () => Date.now = () => now() + 200_000;
    try {
      const response = await post(server, "abcdefgh", {
        packetSize: 4,
        stallTimeoutMs: 40,
        fetch(url, init) {
          if (!pattern.test(url) || ++failures > 2) return fetch(url, init);
          if (failures === (fail === silence ? 2 : 1)) setTimeout(pause, 10);
          return fail(init);
        },
      });
      assertEquals(await response.text(), "abcdefgh");
    } finally {
      Date.now = now;
    }
  }
});

/** A fetch whose calls from the `from`th on get 502, `failures` times over. */
function outage(from, failures, inner = fetch) {
  const flaky = (url, init) =>
    ++flaky.calls >= from && failures-- > 0
      ? proxyReply(502)
      : inner(url, init);
  return Object.assign(flaky, { calls: 0 });
}

test("an outage is waited out once the server has answered, and not before", async () => {
  using server = splitServer();
  // This jitter makes each wait of the back-off zero.
  const { random } = Math;
  Math.random = () => -1;
  try {
    const send = (options) =>
      post(server, "abcdefghijkl", {
        packetSize: 4,
        concurrency: 1,
        ...options,
      });
    assertEquals(
      await (await send({ fetch: outage(2, 40) })).text(),
      "abcdefghijkl",
    );
    for (
      const [options, calls] of [
        [{ fetch: outage(1, 40) }, 6],
        [{ fetch: outage(2, 40), retries: 7 }, 9],
        [{ fetch: outage(2, 40), retryForMs: 0 }, 2],
      ]
    ) {
      await assertRejects(() => send(options), SplitError, "502");
      // One more call releases the transfer.
      assertEquals(options.fetch.calls, calls + 1);
    }
  } finally {
    Math.random = random;
  }
});

test("a server that restarts with an empty memory gets the request afresh", async () => {
  using before = splitServer();
  using after = splitServer();
  let calls = 0;
  const restarting = outage(
    3,
    1,
    (url, init) =>
      fetch(++calls < 3 ? url : url.replace(before.url, after.url), init),
  );
  const body = "abcd".repeat(20);
  const response = await post(before, body, {
    packetSize: 4,
    fetch: restarting,
  });
  assertEquals([await response.text(), before.runs, after.runs], [body, 0, 1]);
});

test("a slow handler is awaited behind a proxy that gives up", () =>
  each(
    [["ab", {}], ["abcdefghij", {}], ["ab", { retries: 0, retryForMs: 0 }]],
    async ([body, options]) => {
      using server = splitServer(slowEcho(1500));
      const fetch = impatient(400);
      const response = await post(server, body, {
        packetSize: 4,
        fetch,
        ...options,
      });
      assertEquals([await response.text(), server.runs], [body, 1]);
    },
  ));

test("waiting for the handler is no stall, on any server", () =>
  each(
    [fetch, releasedFetch(fetch), plainFetch].flatMap((
      inner,
    ) => [[inner, "ab"], [inner, "abcdefgh"]]),
    async ([fetch, body]) => {
      using server = splitServer(slowEcho(1500));
      const options = {
        packetSize: 4,
        stallTimeoutMs: 300,
        retryForMs: 600,
        fetch,
      };
      const response = await post(server, body, options);
      assertEquals([await response.text(), server.runs], [body, 1]);
    },
  ));

test("a handler that fails while the client asks is reported", async () => {
  using server = splitServer(() => sleep(300).then(() => Promise.reject()));
  const sent = () => post(server, "ab", { fetch: impatient(100) });
  await assertRejects(sent, SplitError, "The handler failed");
});

test("a run that the server has forgotten is not run again", async () => {
  using before = splitServer(slowEcho(1000));
  using after = splitServer();
  let hasAsked = false;
  const fetch = impatient(200, async (url, init) => {
    const reply = await globalThis.fetch(
      hasAsked ? url.replace(before.url, after.url) : url,
      init,
    );
    hasAsked ||= url.includes("splitAsk");
    return reply;
  });
  const sent = () => post(before, "ab", { fetch, keyed: true });
  await assertRejects(sent, SplitError, "The handler was run");
  assertEquals([before.runs, after.runs], [1, 0]);
});

test("an answer outlasts an outage that follows its last read", async () => {
  using server = splitServer();
  mock.timers.enable({ apis: ["Date"], now: Date.now() });
  try {
    let isLost = false;
    const response = await post(server, "ab", {
      async fetch(url, init) {
        const reply = await fetch(url, init);
        if (isLost) return reply;
        isLost = true;
        await reply.body.cancel();
        mock.timers.tick(100_000);
        throw new TypeError("connection reset");
      },
    });
    assertEquals([await response.text(), server.runs], ["ab", 1]);
  } finally {
    mock.timers.reset();
  }
});

test("a reply without an envelope is quoted before its cause is guessed", async () => {
  using failing = nexusServer(() => "");
  using routed = nexusServer(undefined, { path: "/other" });
  using webdav = serve(() => new Response(null, { status: 201 }));
  using noisy = serve(() => new Response(`\n\x1b[2Jone\ntwo`, { status: 404 }));
  using endless = serve(() =>
    new Response(
      new ReadableStream({
        pull: (out) => out.enqueue(new Uint8Array(9999).fill(65)),
      }),
    )
  );
  const wrappers = [withSplitRequests(echo), withSplitRequests(echo)];
  using unshared = serve((request) => wrappers.reverse()[0](request));
  for (
    const [server, pattern] of [
      [failing, /500 without an envelope: "Server error\."\. Its handler/],
      [
        routed,
        /400 without an envelope: "Invalid request"\. It has no such route/,
      ],
      [webdav, /201 .*first packet of 2, 4 bytes, as the whole request/],
      [noisy, /404 without an envelope: "\\u001b\[2Jone"\./],
      [endless, /200 without an envelope: "A{200}"/],
      [unshared, /Request index invalid.*expired.*restarted.*not a store/],
    ]
  ) {
    const error = await assertRejects(
      () => post(server, "abcdefgh", { packetSize: 4 }),
      SplitError,
    );
    assertMatch(error.message, pattern);
  }
});

test("no error shows a URL's password", async () => {
  const location = "http://ann:s3cret@elsewhere.invalid/";
  using plain = serve(() => new Response("hello"));
  using moved = serve(() =>
    new Response(null, { status: 301, headers: { location } })
  );
  for (const host of [plain.port, moved.port, freePort(), "no port"]) {
    const url = `http://ann:s3cret@127.0.0.1:${host}/`;
    const error = await assertRejects(() => splitFetch(url, { retries: 0 }));
    assertEquals(Deno.inspect(error).match(/.*s3cret.*/), null);
  }
});
