// Where features meet: what both wrappers must keep to on any store.
import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import {
  SplitError,
  splitFetch,
  withResumableUploads,
  withSplitRequests,
} from "../../mod.ts";
import { randomBytes, text } from "../support/bytes.js";
import { eventually } from "../support/harness.js";
import { assertReply, client, direct, TUS } from "../support/resumable.js";
import { counting, echo, KEY } from "../support/split.js";

const URL = "http://127.0.0.1/";
const STATUS = "getResponse=true&responseId=-1&splitAsk=status";

/** Both wrappers on `store`, with no socket. `runs` counts the handler's runs. */
function serverOn(store, handler, given) {
  const options = { store, onError() {}, ...given };
  const counted = (request) => handler(request, ++server.runs);
  const wrapped = withSplitRequests(
    withResumableUploads(counted, options),
    options,
  );
  const fetch = direct(wrapped);
  const server = {
    runs: 0,
    fetch,
    send: (body, init) =>
      splitFetch(URL, { method: "POST", body, fetch, retries: 1, ...init }),
    async call(query, body, headers) {
      const init = { method: "POST", body, headers };
      const reply = await fetch(`${URL}?${query}`, init);
      return { code: reply.status, ...await reply.json() };
    },
    tus: client(TUS, URL, fetch),
  };
  return server;
}

/** Makes `step` of `store` throw once. */
function failOnce(store, step) {
  let hasFailed = false;
  return new Proxy({}, {
    get: (_, name) =>
      name === step && !hasFailed
        ? () => (hasFailed = true, Promise.reject(new Error("No descriptors")))
        : typeof store[name] === "function"
        ? (...args) => store[name](...args)
        : store[name],
  });
}

/** `define(name, body)` registers a test, and gives `body` an empty store. */
export function promisesContract(define, { totals }) {
  const defineWithTotals = totals ? define : () => {};

  define("stores a failure when any step of a run fails", async (store) => {
    for (const step of ["append", "finish"]) {
      const server = serverOn(failOnce(store, step), echo);
      const key = `splitKey=${KEY}${step}`;
      assertEquals((await server.call(`maxPackets=1&${key}`, "a")).code, 500);
      assertMatch((await server.call(`${STATUS}&${key}`)).message, /failed to/);
    }
  });

  define(
    "starts no run beside one that maxLifetimeMs cut off",
    async (store) => {
      const end = Promise.withResolvers();
      const server = serverOn(store, () => end.promise, { maxLifetimeMs: 400 });
      const resume = () =>
        assertRejects(
          () => server.send("a", { resumeKey: "key" }),
          SplitError,
          "not run again",
        );
      const upload = await server.tus.start(1);
      const [, patched] = await Promise.all([resume(), upload.finish(0, "a")]);
      assertReply(patched, 500);
      await resume();
      // tus-js-client would send the file again after any other failure.
      assertReply(await upload.head(), 423);
      assertEquals(server.runs, 2);
      end.resolve(new Response());
    },
  );

  define("gives no client the answer to another's body", async (store) => {
    for (const body of [() => "from A", () => new Blob(["from A"]).stream()]) {
      for (const fails of [false, true]) {
        const server = serverOn(store, (request) => {
          if (fails) throw new Error();
          return echo(request);
        });
        const resumeKey = crypto.randomUUID();
        let other;
        const losesSeal = async (url, init) => {
          if (other || !url.includes("maxPackets=end")) {
            return await server.fetch(url, init);
          }
          other = await server.send("from B", { resumeKey }).catch(String);
          throw new TypeError("The call was lost");
        };
        await assertRejects(
          () => server.send(body(), { resumeKey, fetch: losesSeal }),
          SplitError,
          "taken it over",
        );
        assertMatch(
          fails ? other : await other.text(),
          /from B|handler failed/,
        );
      }
    }
  });

  define("lets no late release end its key's next transfer", async (store) => {
    for (const fails of [false, true]) {
      const [resumeKey, releases] = [crypto.randomUUID(), []];
      const server = serverOn(store, async (request, run) => {
        if (fails && run === 1) throw new Error();
        for (const url of releases) await server.fetch(url, {});
        return echo(request);
      });
      const fetch = (url, init) => {
        if (url.includes("release=true")) releases.push(url);
        return server.fetch(url, init);
      };
      const send = (body) =>
        server.send(body, { resumeKey, fetch }).then((answer) => answer.text());
      await send("first").catch(String);
      assertEquals([await send("second"), releases.length], ["second", 2]);
    }
  });

  defineWithTotals("keeps a request's id through a rerun", async (store) => {
    for (const key of ["", `&splitKey=${KEY}`]) {
      let other;
      const server = serverOn(store, async (request, run) => {
        if (run > 1) return echo(request);
        other = await server.call("maxPackets=2", "B1 ");
        return new Response(null, { status: 503 });
      }, { ids: "sequential", rerunOn: [503] });
      const { id } = await server.call(`maxPackets=2${key}`, "A1 ");
      const last = `requestId=${id}&packet=1${key}`;
      assertEquals((await server.call(last, "A2")).code, 503);
      assertEquals((await server.call(last, "A2")).packet, "A1 A2");
      const { packet } = await server.call(
        `requestId=${other.id}&packet=1`,
        "B2",
      );
      assertEquals(packet, "B1 B2");
    }
  });

  defineWithTotals("keeps an answer until its client has it", async (store) => {
    for (const resumeKey of ["key", undefined]) {
      const server = serverOn(store, echo, { maxStoredBytes: 10_000 });
      let isLost = false;
      const losesAnswer = async (url, init) => {
        const reply = await server.fetch(url, init);
        if (isLost || server.runs === 0) return reply;
        isLost = true;
        const other = await server.call("maxPackets=2", randomBytes(6000));
        assertEquals(other.code, 503);
        throw new TypeError("The reply was lost");
      };
      const body = "a".repeat(5000);
      const response = await server.send(body, {
        resumeKey,
        fetch: losesAnswer,
      });
      assertEquals([await response.text(), server.runs], [body, 1]);
      await eventually(async () => (await store.usage()).transfers === 0);
    }
  });

  define("frees an answer that has arrived, read or not", async (store) => {
    const server = serverOn(store, echo, { responsePacketSize: 2 });
    const response = await server.send("abcdef");
    await eventually(async () => (await store.usage()).transfers === 0);
    assertEquals(await response.text(), "abcdef");
  });

  defineWithTotals("shows no owner another's receipt", async (store) => {
    const server = serverOn(store, echo, {
      owner: ({ headers }) => headers.get("user"),
      maxTransfers: 1,
    });
    for (const length of [64, 1000]) {
      const long = "x".repeat(length);
      for (const nameOf of [(name) => name + long, (name) => long + name]) {
        const [ann, bob] = ["a", "b"].map((name) => ({ user: nameOf(name) }));
        const upload = await server.tus.start(1, ann);
        await upload.finish(0, "a", ann);
        await (await server.tus.start(1, ann)).call("DELETE", ann);
        assertReply(await upload.head(bob), 404);
        assertReply(await upload.head(ann), 200, { "upload-offset": 1 });
      }
    }
  });

  defineWithTotals(
    "ends at once a request that can never fit",
    async (store) => {
      const limits = [{ maxStoredBytes: 50_000 }, {
        maxOwnerBytes: 50_000,
        owner: () => "ann",
      }];
      for (const options of limits) {
        const server = serverOn(store, echo, options);
        const name = RegExp(`${Object.keys(options)[0]} is 50000`);
        const body = randomBytes(49_000);
        assertReply(await server.tus.create(body.length), 413, { text: name });
        const deferred = await server.tus.start();
        assertReply(await deferred.append(0, body), 413, { text: name });
        const { id } = await server.call("maxPackets=2", body.subarray(25_000));
        const last = `requestId=${id}&packet=1`;
        assertMatch(
          (await server.call(last, body.subarray(24_000))).message,
          name,
        );
        for (const resumeKey of [undefined, "key"]) {
          const fetch = counting(server.fetch);
          const init = { resumeKey, fetch, packetSize: 5000 };
          const error = await assertRejects(() => server.send(body, init));
          assertEquals([error.status, name.test(error.message)], [413, true]);
          assert(fetch.sentBytes() <= 5000);
        }
        const stream = new Blob([body]).stream();
        const init = { resumeKey: "stream", packetSize: 5000 };
        await assertRejects(() => server.send(stream, init), Error, "50000");
        await eventually(async () => (await store.usage()).bytes === 0);
      }
    },
  );

  defineWithTotals("lets no request wait for its own room", async (store) => {
    const options = { maxStoredBytes: 5000, beforeUpload() {} };
    const count = async (request) =>
      new Response(`${(await request.bytes()).length}`);
    const server = serverOn(store, count, options);
    // Only the first call's head is stored, and it is longer than later ones.
    const clients = [["", {}], [`&splitKey=${KEY}`, { a: "a".repeat(500) }]];
    for (const [key, headers] of clients) {
      const codes = new Set();
      for (let size = 3300; !codes.has(200); size -= 60) {
        const query = key && key + size;
        const { id } = await server.call(`maxPackets=3${query}`, "a", headers);
        const send = (index, body) =>
          server.call(`requestId=${id}&packet=${index}${query}`, body);
        let reply = await send(1, randomBytes(size));
        if (reply.code === 200) reply = await send(2, "");
        codes.add(reply.code);
        assertEquals([size, reply.code === 503], [size, false]);
      }
      assertEquals([...codes], [413, 200]);
    }
  });

  defineWithTotals("takes a packet again in a full store", async (store) => {
    const server = serverOn(store, echo, { maxStoredBytes: 50_000 });
    const { id } = await server.call("maxPackets=2", randomBytes(40_000));
    const again = await server.call(
      `requestId=${id}&packet=0`,
      "a".repeat(4e4),
    );
    assertEquals(again.status, "incomplete");
    const { packet } = await server.call(`requestId=${id}&packet=1`, "b");
    assertEquals(packet, `${"a".repeat(4e4)}b`);
  });

  defineWithTotals(
    "gives a kept request's room to its answer",
    async (store) => {
      const answer = randomBytes(700_000);
      const handlers = [
        (request) => request.clone().bytes(),
        (request) => Promise.all([request.clone().bytes(), request.bytes()]),
        (request) => new Request(request).bytes(),
      ].map((read) => [read, answer]);
      // A short answer is all there before any of it needs room.
      handlers.push([() => {}, answer.subarray(0, 400_000)]);
      for (const [read, given] of handlers) {
        const server = serverOn(store, async (request) => {
          await read(request);
          return new Response(given);
        }, { maxStoredBytes: 1_000_000, rerunOn: [503] });
        const response = await server.send(answer, { resumeKey: "key" });
        assertEquals(text(await response.bytes()), text(given));
      }
    },
  );
}
