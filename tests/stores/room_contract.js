// Who gets room in a full store, and what stays of those who give way.
import { assert, assertEquals } from "@std/assert";
import { callerWith, startRun, storeAnswer } from "../support/redis.js";
import {
  assertReply,
  assertThanked,
  draft,
  TUS,
  uploadServer,
} from "../support/resumable.js";
import { KEY, splitServer } from "../support/split.js";

const K = `&splitKey=${KEY}`;
const BYTE = new Uint8Array(1);
const FIVE_MINUTES = 300_000;
const DAY = 86_400_000;
const QUOTAS = ["maxStoredBytes", "maxOwnerBytes"];

/** Gives callers of one owner, under these limits. */
const callersUnder = (limits) => (key) =>
  callerWith(key, {
    owner: "ann",
    limits: {
      ...callerWith().limits,
      idleTimeoutMs: DAY,
      maxLifetimeMs: DAY,
      ...limits,
    },
  });

/** Sends a packet of a request with an open count. Gives "stored", or the refusal. */
async function send(store, caller, index, bytes, requestLength) {
  const name = crypto.randomUUID();
  const packet = { index, count: Infinity, head: "", requestLength };
  let outcome = await store.admit(caller, name, packet);
  if (outcome === "admitted") {
    outcome = await store.reserve(caller, name, bytes);
  }
  if (outcome !== "reserved") {
    await store.abandon(caller, name);
    return outcome;
  }
  await store.commit(caller, name, new Uint8Array(bytes));
  return "stored";
}

async function heldBytes(store, callers) {
  const held = [];
  for (const caller of callers) held.push((await store.inspect(caller)).bytes);
  return held;
}

/** Lets tus uploads send 10 kB in turn, and start again on 404. Gives how often they did. */
async function takeTurns(server, count, length, isDeclared) {
  const start = () => server.speak(TUS).start(isDeclared ? length : undefined);
  const clients = [];
  while (clients.length < count) {
    clients.push({ upload: await start(), offset: 0 });
  }
  let restarts = 0;
  for (let round = 0; round < 100 && server.seen.length < count; round++) {
    for (const client of clients.filter(({ offset }) => offset < length)) {
      const isLast = client.offset + 10_000 === length;
      const reply = await client.upload.append(
        client.offset,
        "a".repeat(10_000),
        { "upload-length": isLast ? length : undefined },
      );
      if (reply.status === 204) client.offset += 10_000;
      else {
        // Like tus-js-client, it goes on only after these, and then asks.
        assert([409, 503].includes(reply.status), reply.text);
        const head = await client.upload.head();
        if (head.status === 404) {
          restarts++;
          client.upload = await start();
        }
        client.offset = Number(head["upload-offset"] ?? 0);
      }
    }
  }
  assertEquals(
    server.bodies().map((body) => body.length),
    Array(count).fill(length),
  );
  return restarts;
}

/** `define(name, body)` registers a test, and gives `body` an empty store. */
export function roomContract(define) {
  for (const quota of QUOTAS) {
    const callerOf = callersUnder({ [quota]: 100_000 });
    const [a, b, c] = ["a", "b", "c"].map(callerOf);
    const options = { owner: () => "ann", [quota]: 100_000 };
    if (quota === "maxStoredBytes") options.maxOwnerBytes = Infinity;

    define(
      `keeps room under ${quota} for one request to finish`,
      async (store) => {
        // A length that is only declared holds nothing.
        assertEquals(await send(store, c, 0, 0, 90_000), "stored");
        assertEquals(await send(store, a, 0, 30_000, 60_000), "stored");
        assertEquals(await send(store, b, 0, 30_000, 60_000), "stored");
        assertEquals(await send(store, c, 1, 10_000, 90_000), quota);
        assertEquals(await send(store, a, 1, 30_000, 60_000), "stored");
        assertEquals(await heldBytes(store, [a, b, c]), [60_000, 30_000, 0]);
      },
    );

    define(
      `drops the smallest under ${quota} only when all wait`,
      async (store) => {
        for (const [caller, bytes] of [[a, 35_000], [b, 25_000], [c, 30_000]]) {
          await send(store, caller, 0, bytes);
        }
        for (const caller of [a, b, a, b]) {
          assertEquals(await send(store, caller, 1, 10_000), quota);
        }
        // One that can never fit drops nobody.
        assertEquals(await send(store, c, 1, 80_000), quota);
        assertEquals(await heldBytes(store, [a, b, c]), [
          35_000,
          25_000,
          30_000,
        ]);
        assertEquals(await send(store, c, 1, 10_000), "stored");
        assertEquals(await heldBytes(store, [a, b, c]), [
          35_000,
          undefined,
          40_000,
        ]);
      },
    );

    define(`lets split requests take turns under ${quota}`, async (store) => {
      using server = splitServer(() => new Response(), { store, ...options });
      const post = (key, index) =>
        server.post(
          `maxPackets=2&packet=${index}${K}${key}`,
          new Uint8Array(30_000),
        );
      const codes = [];
      for (const call of ["a0", "b0", "c0", "a1", "c0", "b1", "c1"]) {
        codes.push((await post(...call)).code);
      }
      assertEquals([codes, server.runs], [
        [200, 200, 503, 200, 200, 200, 200],
        3,
      ]);
    });

    define(
      `loses no byte of tus uploads of known length under ${quota}`,
      async (store) => {
        using server = uploadServer({ store, ...options });
        assertEquals(await takeTurns(server, 3, 60_000, true), 0);
      },
    );

    define(
      `finishes tus uploads of unknown length under ${quota}`,
      async (store) => {
        using server = uploadServer({ store, ...options });
        assert(await takeTurns(server, 3, 60_000, false) > 0);
      },
    );
  }

  define("lets a release overtake the first packet", async (store) => {
    using server = splitServer(undefined, { store });
    await server.get(`release=true${K}`);
    assertEquals((await server.post(`maxPackets=1${K}`, "a")).code, 400);
    assert(server.runs === 0 && await server.isEmpty());
    await server.get(`getResponse=true&responseId=-1&splitAsk=resume${K}`);
    assertEquals((await server.post(`maxPackets=1${K}`, "a")).packet, "a");
  });

  define(
    "applies a limit on transfers only to one that opens",
    async (store) => {
      const owner = () => "ann";
      using narrow = splitServer(undefined, { store, owner, maxTransfers: 1 });
      using wide = splitServer(undefined, { store, owner });
      const { id } = await narrow.post("maxPackets=2", "a");
      for (const _ of [1, 2]) await wide.post("maxPackets=2");
      assertEquals((await narrow.post("maxPackets=2")).code, 503);
      assertEquals(
        (await narrow.post(`requestId=${id}&packet=1`, "b")).packet,
        "ab",
      );
    },
  );

  for (const limit of ["maxTransfers", "maxOwnerTransfers"]) {
    define(
      `keeps long answers, and takes more under ${limit}`,
      async (store) => {
        const text = "a".repeat(3000);
        using server = uploadServer({
          store,
          owner: () => "ann",
          maxOwnerTransfers: 10,
          [limit]: 1,
          answer: () => new Response(text),
        });
        const uploads = [];
        for (const protocol of [TUS, draft(8), TUS]) {
          const created = await server.speak(protocol).create(2);
          assertReply(created, 201);
          assertReply(await server.speak(protocol).create(2), 503);
          await created.upload.finish(0, "ab");
          uploads.push(created.upload);
        }
        for (const upload of [uploads[0], uploads[2]]) {
          assertReply(await upload.answer(), 200, { text });
        }
        assertEquals((await store.usage()).transfers, 3);
      },
    );
  }

  define("keeps short answers to uploads, and takes more", async (store) => {
    using server = uploadServer({ store, maxTransfers: 1 });
    const uploads = [];
    for (const protocol of [TUS, draft(8), TUS]) {
      uploads.push(await server.speak(protocol).start(2));
      assertThanked(await uploads.at(-1).finish(0, "ab"), protocol);
    }
    for (const upload of [...uploads, ...uploads]) {
      assertEquals(await upload.offset(), 2);
      assertThanked(await upload.finish(2, ""), upload.protocol);
    }
    assertReply(await uploads[0].answer(), 200, {
      text: "Thanks",
      "x-id": 7,
    });
    assertReply(await uploads[0].call("DELETE"), 204);
    assertReply(await uploads[0].head(), 404);
    assertEquals(server.seen.length, 3);
  });
}

/** The same, where `body` also gets `pass(ms)`, which moves the store's clock. */
export function quietContract(define) {
  for (const quota of QUOTAS) {
    define(
      `drops quiet requests under ${quota} for bytes that have come`,
      async (store, pass) => {
        const [a, b, c] = ["a", "b", "c"].map(
          callersUnder({ [quota]: 100_000 }),
        );
        await send(store, a, 0, 30_000);
        pass(1000);
        await send(store, b, 0, 30_000);
        pass(FIVE_MINUTES - 10_000);
        assertEquals(await send(store, c, 0, 1000, 60_000), quota);
        pass(10_000);
        assertEquals(await send(store, c, 0, 1000, 60_000), "stored");
        assertEquals(await send(store, c, 1, 200_000), quota);
        assertEquals(await heldBytes(store, [a, b, c]), [30_000, 30_000, 1000]);
        assertEquals(await send(store, c, 1, 59_000, 60_000), "stored");
        assertEquals(await heldBytes(store, [a, b, c]), [
          undefined,
          30_000,
          60_000,
        ]);
      },
    );
  }

  define(
    "gives away the place of a quiet request, but of no run or unread answer",
    async (store, pass) => {
      const [a, b, c, d] = ["a", "b", "c", "d"].map(
        callersUnder({ maxTransfers: 3 }),
      );
      await storeAnswer(store, a, [BYTE]);
      await startRun(store, b);
      await send(store, c, 0, 0);
      assertEquals(await send(store, d, 0, 0), "maxTransfers");
      pass(FIVE_MINUTES);
      assertEquals(await send(store, d, 0, 0), "stored");
      assertEquals(await send(store, c, 0, 0), "maxTransfers");
      assertEquals(await store.inspect(a), { state: "answered" });
      assertEquals(await store.inspect(b), { state: "running" });
    },
  );

  for (const status of [200, 422]) {
    define(
      `keeps a long ${status} to an upload for a while, and then only a success`,
      async (store, pass) => {
        const text = "a".repeat(3000);
        using server = uploadServer({
          store,
          maxTransfers: 1,
          idleTimeoutMs: DAY,
          answer: () => new Response(text, { status }),
        });
        const upload = await server.speak(TUS).start(2);
        await upload.finish(0, "ab");
        await (await server.speak(TUS).start(2)).call("DELETE");
        assertReply(await upload.answer(), status, { text });
        pass(FIVE_MINUTES);
        assertReply(await server.speak(TUS).create(2), 201);
        if (status === 200) {
          assertEquals(await upload.offset(), 2);
          assertReply(await upload.finish(2, ""), 204);
          assertReply(await upload.answer(), 410, { text: /200/ });
        } else {
          // A failure that its client was told has ended the upload by now.
          assertReply(await upload.head(), 404);
        }
        assertEquals(server.seen.length, 1);
      },
    );
  }
}
