// tus-js-client against handlers that fail and then recover, on a folder and on Redis.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { Buffer } from "node:buffer";
import { Readable } from "node:stream";
import { FileStore, saveBody, withResumableUploads } from "../../mod.ts";
import { RedisStore } from "../../src/split/redis/mod.ts";
import { assertBytes } from "../support/bytes.js";
import { eventually } from "../support/harness.js";
import { serve } from "../support/net.js";
import { tempDir } from "../support/process.js";
import { redisServer } from "../support/redis.js";
import { faultyLink, PROTOCOLS, tusUpload } from "../support/tus.js";

const FILE = Uint8Array.from({ length: 200_000 }, (_, at) => at % 251);
const RETRYING = { chunkSize: 80_000, retryDelays: [0, 10, 10, 10, 10] };
const DEFERRED = { uploadLengthDeferred: true };
const WAYS = [
  ...PROTOCOLS.map((protocol) => [protocol, { protocol }]),
  ["with creation", { uploadDataDuringCreation: true, chunkSize: Infinity }],
  ["deferred", DEFERRED],
  ["deferred stream", DEFERRED, () => Readable.from([Buffer.from(FILE)])],
  [
    "deferred stream of whole chunks",
    { ...DEFERRED, chunkSize: 100_000 },
    () => Readable.from([Buffer.from(FILE)]),
  ],
  ["overridden", { overridePatchMethod: true }],
];

/** A server for each store, behind one link. Each run saves the file, and gives the next of `statuses`. */
async function site(stores, statuses, { rerunOn = [503], front } = {}) {
  const dir = tempDir();
  const [saved, errors] = [[], []];
  let running = 0;
  const handler = async (request) => {
    assertEquals(++running, 1, "the runs at once");
    await saveBody(request, dir.path("file"));
    saved.push(await Deno.readFile(dir.path("file")));
    const status = statuses[saved.length - 1];
    link.onRun?.();
    running--;
    return new Response("Answer", { status, headers: { location: "/next" } });
  };
  const servers = stores.map((store) => {
    const onError = (error) => errors.push(error);
    const upload = withResumableUploads(handler, { store, rerunOn, onError });
    return serve((request) => upload(front?.(request) ?? request));
  });
  const link = await faultyLink(
    ...servers.map(({ url }) => Number(new URL(url).port)),
  );
  return {
    link,
    send: (options, source = FILE) =>
      tusUpload(`${link.url}/files`, source, { ...RETRYING, ...options }),
    assertRuns(count, copies = 1) {
      assertEquals([saved.length, errors], [count, []]);
      for (const bytes of saved) assertBytes(bytes, FILE);
      assert(link.sent < FILE.length * copies + 10_000, `${link.sent} sent`);
    },
    [Symbol.dispose]() {
      for (const part of [link, ...servers, dir]) part[Symbol.dispose]();
    },
  };
}

function testStores(name, body) {
  Deno.test(`${name}, on FileStore`, async (t) => {
    using dir = tempDir();
    await using store = new FileStore({ dir: dir.root });
    await body([store], t);
  });
  Deno.test(`${name}, on two servers with Redis`, async (t) => {
    await using redis = await redisServer();
    await using first = new RedisStore({ url: redis.url });
    await using second = new RedisStore({ url: redis.url });
    await body([first, second], t);
  });
}

testStores("two 503s cost no resend", async (stores, t) => {
  for (const [name, options, source] of WAYS) {
    await t.step(name, async () => {
      using app = await site(stores, [503, 503, 303]);
      await app.send(options, source?.());
      app.assertRuns(3);
    });
  }
});

testStores("lost replies cost no further run", async (stores) => {
  for (const protocol of PROTOCOLS) {
    using app = await site(stores, [503, 200]);
    let losses = 0;
    app.link.onRun = () => losses++;
    app.link.cuts = (way) => way === "received" && losses > 0 && losses--;
    await app.send({ protocol });
    app.assertRuns(2);
  }
});

testStores("a cache may turn HEAD into GET", async (stores) => {
  const front = ({ method, url, headers }) =>
    method === "HEAD" ? new Request(url, { headers }) : undefined;
  for (const protocol of PROTOCOLS) {
    using app = await site(stores, [503, 503, 200], { front });
    await app.send({ protocol });
    app.assertRuns(3);
  }
});

testStores("a final failure is told, and then ends", async (stores) => {
  for (const store of stores) {
    const leave = store.leaveReceipt.bind(store);
    store.leaveReceipt = (caller, { lifeMs, ...receipt }) =>
      leave(caller, { ...receipt, lifeMs: lifeMs && 1500 });
  }
  using app = await site(stores, [503, 500, 200]);
  let uploadUrl;
  const onChunk = ({ url }) => uploadUrl = url;
  await assertRejects(() => app.send({ onChunk }), Error, "code: 500");
  app.assertRuns(2);
  const asking = { method: "HEAD", headers: { "tus-resumable": "1.0.0" } };
  await eventually(async () => (await fetch(uploadUrl, asking)).status === 404);
  app.link.sent = 0;
  await app.send({ uploadUrl });
  app.assertRuns(3);
});

testStores(
  "tries at once never overlap, or follow a success",
  async (stores) => {
    using app = await site(stores, [503, 503, 503, 503, 200]);
    let uploadUrl;
    const onChunk = ({ url }) => uploadUrl = url;
    await assertRejects(() => app.send({ onChunk, retryDelays: null }));
    await Promise.all([1, 2, 3, 4].map(() => app.send({ uploadUrl })));
    app.assertRuns(5, 1.1);
  },
);

Deno.test("a restart between tries costs no resend", async () => {
  using dir = tempDir();
  let path;
  for (const status of [503, 503, 200]) {
    await using store = new FileStore({ dir: dir.root });
    using app = await site([store], [status]);
    const sending = app.send({
      retryDelays: null,
      uploadUrl: path && app.link.url + path,
      onChunk: ({ url }) => path = url.slice(app.link.url.length),
    });
    const copies = path ? 0 : 1;
    if (status === 200) await sending;
    else await assertRejects(() => sending, Error, "code: 503");
    app.assertRuns(1, copies);
  }
});
