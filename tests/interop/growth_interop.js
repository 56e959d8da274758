// splitFetch as it behaves in a page: slices of a Blob, grown packets, and hidden caps.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { createHash } from "node:crypto";
import { SplitError } from "../../mod.ts";
import { randomBytes } from "../support/bytes.js";
import { eventually } from "../support/harness.js";
import {
  post,
  proxyReply,
  releasedFetch,
  silence,
  splitServer,
} from "../support/split.js";

const MB = 1_000_000;
const BYTES = new Uint8Array(36 * MB);
// The block's length shares no factor with a packet's, so a misplaced packet shows.
const BLOCK = randomBytes(999_983);
for (let at = 0; at < BYTES.length; at += BLOCK.length) {
  BYTES.set(BLOCK.subarray(0, BYTES.length - at), at);
}
const FILE = new Blob([BYTES]);

const digest = (bytes) => createHash("sha1").update(bytes).digest("hex");
const hashing = async (request) => new Response(digest(await request.bytes()));
const sizeOf = ({ body }) => body?.size ?? body?.length ?? 0;
const indexOf = (url) => Number(new URL(url).searchParams.get("packet"));
const reset = () => Promise.reject(new TypeError("Failed to fetch"));

/** A test during which the client takes itself to be in a page of another origin. */
const test = (name, run) =>
  Deno.test(name, async () => {
    globalThis.isSecureContext = true;
    try {
      await run();
    } finally {
      delete globalThis.isSecureContext;
    }
  });

/** Sends `body`, checks what the handler saw, and gives the size of each packet tried. */
async function upload(server, options = {}, body = FILE) {
  const { fetch: inner = fetch } = options;
  const [sizes, runs] = [[], server.runs];
  const response = await post(server, body, {
    ...options,
    fetch(url, init) {
      if (sizeOf(init) > 0) sizes.push(sizeOf(init));
      return inner(url, init);
    },
  });
  assertEquals(await response.text(), digest(BYTES.subarray(0, body.size)));
  assertEquals(server.runs, runs + 1);
  return sizes;
}

const sum = (sizes) => sizes.reduce((all, size) => all + size, 0);
const grown = (sizes) => sizes.filter((size) => size > MB).length;

test("a Blob leaves in slices that grow, up to the server's very limit", async () => {
  using server = splitServer(hashing, { maxRequestBytes: FILE.size });
  const sizes = await upload(server, {
    fetch(url, init) {
      assert(sizeOf(init) === 0 || init.body instanceof Blob);
      return fetch(url, init);
    },
  });
  assert(grown(sizes) > 1, `${sizes}`);
  assertEquals(sum(sizes), FILE.size);
});

test("packets do not grow if their size is given, or the server is older or busy", async () => {
  using server = splitServer(hashing);
  const busy = async (url, init) => {
    const envelope = await (await fetch(url, init)).json();
    if (envelope.limits) envelope.limits.maxCalls = 2;
    return Response.json(envelope);
  };
  for (
    const options of [{ packetSize: MB }, { fetch: releasedFetch(fetch) }, {
      fetch: busy,
    }]
  ) {
    assertEquals(
      grown(await upload(server, options, FILE.slice(0, 24 * MB))),
      0,
    );
  }
});

test("however a proxy refuses a grown packet, that costs one try", async () => {
  const body = FILE.slice(0, 24 * MB);
  using server = splitServer(hashing, { maxRequestBytes: body.size });
  for (
    const [refuse, options] of [
      [() => proxyReply(413)],
      [() => proxyReply(413), { resumeKey: "a" }],
      [() => proxyReply(403), { concurrency: 2 }],
      [() => proxyReply(502), { resumeKey: "b" }],
      [reset],
      [silence, { stallTimeoutMs: 500, retries: undefined }],
    ]
  ) {
    const sizes = await upload(server, {
      retries: 0,
      ...options,
      fetch: (url, init) => sizeOf(init) > MB ? refuse(init) : fetch(url, init),
    }, body);
    assertEquals(grown(sizes), 1);
  }
  await eventually(server.isEmpty);
});

test("a grown packet that comes out of a proxy late is shut out", async () => {
  using server = splitServer(hashing, { maxRequestBytes: FILE.size });
  // The first of them has no id yet, and the second follows one that has passed.
  for (const [passes, resumeKey] of [[0], [1], [1, "secret"]]) {
    let [seen, late] = [0];
    const sizes = await upload(server, {
      resumeKey,
      async fetch(url, init) {
        if (sizeOf(init) > MB && seen++ === passes) {
          late = () => fetch(url, { ...init, signal: null });
          return proxyReply(504);
        }
        if (url.includes("maxPackets=end")) {
          const reply = await late();
          await reply.body.cancel();
          assertEquals(reply.status, 400);
        }
        return fetch(url, init);
      },
    });
    if (passes) assertEquals(sizes.indexOf(8 * MB, 5), 5);
  }
});

test("another process reuses grown packets, also beyond a gap", async () => {
  using server = splitServer(hashing);
  // Packets 1 to 5 are small, 6 is grown, and so are those from 7 on.
  for (const [lost, lostBytes] of [[[5, 6, 7], 17], [[2, 8], 9]]) {
    const resumeKey = `lost ${lost}`;
    const first = post(server, FILE, {
      resumeKey,
      concurrency: 1,
      fetch(url, init) {
        if (url.includes("maxPackets=end")) return proxyReply(400);
        return init.body && lost.includes(indexOf(url))
          ? Response.json({ status: "incomplete", id: 1, keyed: true })
          : fetch(url, init);
      },
    });
    await assertRejects(() => first, SplitError, "400");
    delete globalThis.isSecureContext;
    assertEquals(sum(await upload(server, { resumeKey })), lostBytes * MB);
    globalThis.isSecureContext = true;
  }
});

test("a cap that looks like a network error is found", async () => {
  using server = splitServer(hashing);
  const fetch = (url, init) =>
    sizeOf(init) > 512_000 ? reset() : globalThis.fetch(url, init);
  await upload(server, { fetch }, FILE.slice(0, 600_000));
  await upload(server, { fetch, resumeKey: "secret" }, FILE.slice(0, 3 * MB));
  await upload(server, { fetch }, FILE.slice(0, 24 * MB));
});

test("one lost packet, or an outage, is not taken for a cap", async () => {
  using server = splitServer(hashing);
  for (let losses of [1, 4]) {
    const sizes = await upload(server, {
      fetch: (url, init) => losses-- > 0 ? reset() : fetch(url, init),
    }, FILE.slice(0, 2 * MB));
    assertEquals(new Set(sizes), new Set([MB]));
  }
});

test("a body of one packet still reaches a server that can take only one", async () => {
  const body = FILE.slice(0, 100_000);
  using limited = splitServer(hashing, { maxPackets: 1 });
  await upload(limited, {}, body);
  using small = splitServer(hashing, { maxRequestBytes: 1000 });
  await assertRejects(() => post(small, body), SplitError, "maxRequestBytes");

  // Instances that share no store, as on a serverless host, take turns.
  using first = splitServer(hashing);
  using second = splitServer(hashing);
  for (const content of [body, body.stream()]) {
    const response = await post(first, content, {
      fetch: (url, init) =>
        fetch(indexOf(url) ? url.replace(first.url, second.url) : url, init),
    });
    assertEquals(await response.text(), digest(BYTES.subarray(0, body.size)));
  }
  assertEquals([first.runs, second.runs], [2, 0]);
});

test("a body of one packet is not sent anew once its handler may have run", async () => {
  for (const loseReply of [reset, silence]) {
    using first = splitServer(hashing);
    using second = splitServer(hashing);
    const sent = post(first, FILE.slice(0, 100_000), {
      stallTimeoutMs: 200,
      async fetch(url, init) {
        if (first.runs) return fetch(url.replace(first.url, second.url), init);
        const reply = await fetch(url, init);
        if (!first.runs) return reply;
        await reply.body.cancel();
        return loseReply(init);
      },
    });
    await assertRejects(() => sent, SplitError);
    assertEquals([first.runs, second.runs], [1, 0]);
  }
});
