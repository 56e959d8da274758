// The server uses its buffers again. No byte may stray from one body into another.
import { assertEquals } from "@std/assert";
import { FileStore, splitFetch, withSplitRequests } from "../../mod.ts";
import { assertBytes, cut, randomBytes } from "../support/bytes.js";
import { eventually, testWith } from "../support/harness.js";
import { tempDir } from "../support/process.js";
import { echo, KEY } from "../support/split.js";

const test = testWith("net", "read", "write");
const MIB = 2 ** 20;

test("bodies that arrive together stay apart, at each edge of a buffer", async () => {
  using dir = tempDir();
  await using store = new FileStore({ dir: dir.root });
  const serve = withSplitRequests(echo, { store });
  const undeclared = [];
  await using server = Deno.serve(
    { hostname: "127.0.0.1", port: 0, onListen() {} },
    (request) => {
      const { method, headers, url } = request;
      if (method === "POST" && !headers.has("content-length")) {
        undeclared.push(url);
      }
      return serve(request);
    },
  );
  const sizes = [65_535, 65_536, MIB - 1, MIB, MIB + 1, 2 * MIB];
  await Promise.all(sizes.map(async (packetSize, seed) => {
    const body = randomBytes(2 * packetSize + 70_000, seed);
    const response = await splitFetch(`http://127.0.0.1:${server.addr.port}/`, {
      method: "POST",
      body: new Blob([body]),
      packetSize,
      resumeKey: seed % 2 ? `key ${seed}` : undefined,
    });
    assertBytes(await response.bytes(), body);
  }));
  assertEquals(undeclared, []);
});

Deno.test("a packet is read whole from any kind of stream, however it closes", async () => {
  const text = "0123456789".repeat(50_000);
  const serve = withSplitRequests(echo, { responsePacketSize: text.length });
  for (const type of [undefined, "bytes"]) {
    for (const closesEarly of [false, true]) {
      const chunks = cut(new TextEncoder().encode(text), 70_000, 300_000);
      const body = new ReadableStream({
        type,
        pull(controller) {
          if (chunks.length === 0) return controller.close();
          controller.enqueue(chunks.shift().slice());
          if (closesEarly && chunks.length === 0) controller.close();
        },
      });
      const reply = await serve(
        new Request("http://127.0.0.1/?maxPackets=1", { method: "POST", body }),
      );
      assertEquals((await reply.json()).packet === text, true);
    }
  }
});

for (const step of ["spill", "commit"]) {
  test(`bytes stay as they are for whoever replaces FileStore's ${step}`, async () => {
    const kept = [];
    const keep = (bytes) => kept.push([bytes, bytes.slice()]);
    class Subclass extends FileStore {
      [step](caller, name, bytes, tag) {
        keep(bytes);
        return super[step](caller, name, bytes, tag);
      }
    }
    const wrap = (store) =>
      new Proxy(store, {
        get: (_, name) =>
          typeof store[name] !== "function" ? store[name] : (...args) => {
            if (name === step) keep(args[2]);
            return store[name](...args);
          },
      });
    for (const [Store, adapt] of [[Subclass, (s) => s], [FileStore, wrap]]) {
      using dir = tempDir();
      await using store = new Store({ dir: dir.root });
      const serve = withSplitRequests(echo, { store: adapt(store) });
      for (const seed of [1, 2]) {
        const body = randomBytes(MIB + 100_000, seed);
        const url = "http://127.0.0.1/?maxPackets=2";
        await serve(new Request(url, { method: "POST", body }));
      }
    }
    assertEquals(kept.length, 4);
    for (const [bytes, copy] of kept) assertBytes(bytes, copy);
  });
}

test("a crowd that exhausts the large buffers is stored exactly, and told to make fewer calls", async () => {
  using dir = tempDir();
  await using store = new FileStore({ dir: dir.root });
  const serve = withSplitRequests(echo, { store, responsePacketSize: 2 * MIB });
  const call = async (user, query, body) => {
    const url = `http://127.0.0.1/?${query}&splitKey=${KEY}${user}`;
    return await (await serve(new Request(url, { method: "POST", body })))
      .json();
  };
  const askMaxCalls = async () =>
    (await call("", "getResponse=true&responseId=-1&splitAsk=status"))
      .limits.maxCalls;
  const [started, mayEnd] = [new Set(), Promise.withResolvers()];
  const uploads = Array.from({ length: 64 }, async (_, user) => {
    const body = randomBytes(user % 8 ? 200_000 : MIB + 200_000, user);
    const chunks = cut(body, 30_000, 100_000, 150_000);
    const stream = ReadableStream.from((async function* () {
      yield* chunks.slice(0, 2);
      started.add(user);
      await mayEnd.promise;
      yield* chunks.slice(2);
    })());
    const { packet } = await call(user, "maxPackets=1", stream);
    assertBytes(Uint8Array.fromBase64(packet), body);
  });
  await eventually(() => started.size === 64);
  assertEquals(await askMaxCalls(), 8);
  mayEnd.resolve();
  await Promise.all(uploads);
  assertEquals(await askMaxCalls(), undefined);
});
