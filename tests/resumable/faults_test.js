// Broken connections, races, lost replies, and handlers and stores that fail.
import { assert, assertEquals } from "@std/assert";
import { cut, utf8 } from "../support/bytes.js";
import { eventually, testWith } from "../support/harness.js";
import {
  assertReply,
  assertThanked,
  draft,
  PROTOCOLS,
  thank,
  TUS,
  uploadServer,
} from "../support/resumable.js";

/** The protocols run side by side, so that their waits overlap. */
const testEach = (name, check) =>
  testWith("net")(name, async () => {
    await Promise.all(PROTOCOLS.map(check));
  });

/** tus-js-client speaks these, and takes a full offset for success. */
const trustsOffset = ({ version = 0 }) => version <= 6;

for (const ending of ["broken", "half-dead"]) {
  for (const hasChecksum of [false, true]) {
    const outcome = hasChecksum ? "with a checksum is dropped" : "is kept";
    testEach(`the start of a ${ending} PATCH ${outcome}`, async (protocol) => {
      using server = uploadServer();
      const upload = await server.speak(protocol).start(6);
      const headers = hasChecksum ? protocol.checksum("abcdef") : {};
      using socket = await server.stall(upload, 0, "abc", 6, headers);
      if (ending === "broken") socket.close();
      const offset = await upload.offset();
      assertEquals(offset, hasChecksum ? 0 : 3);
      const reply = await upload.finish(offset, "abcdef".slice(offset));
      assertThanked(reply, protocol);
      assertEquals(server.bodies(), ["abcdef"]);
    });
  }
}

for (const where of ["one server", "two servers"]) {
  testEach(`of two PATCHes on ${where}, the later counts`, async (protocol) => {
    using server = uploadServer();
    using other = uploadServer({ store: server.store });
    const upload = await server.speak(protocol).start(6);
    using socket = await server.stall(upload, 0, "old", 6);
    const later = where === "one server" ? upload : upload.at(other);
    assertEquals((await later.append(0, "new"))["upload-offset"], "3");
    if (later !== upload) await socket.write("old");
    assert((await socket.readUntil(/\r\n\r\n/)).startsWith("HTTP/1.1 409"));
    assertThanked(await upload.finish(3, "end"), protocol);
    assertEquals([server.bodies(), other.seen], [["newend"], []]);
  });
}

testEach("DELETE ends a PATCH that is under way", async (protocol) => {
  using server = uploadServer();
  const upload = await server.speak(protocol).start(6);
  using _socket = await server.stall(upload, 0, "abc", 6);
  assertReply(await upload.call("DELETE"), 204);
  assertReply(await upload.head(), 404);
  assertEquals([(await server.store.usage()).bytes, server.seen], [0, []]);
});

testEach(
  "after a lost last reply, HEAD awaits the handler",
  async (protocol) => {
    const gate = Promise.withResolvers();
    using server = uploadServer({ answer: () => gate.promise });
    const upload = await server.speak(protocol).start(2);
    using socket = await upload.stall(0, "ab", 2);
    await eventually(() => server.seen.length > 0);
    socket.close();
    let [looks, isTold] = [0, false];
    const inspect = server.store.inspect.bind(server.store);
    server.store.inspect = (...args) => (looks++, inspect(...args));
    const asking = upload.head().finally(() => isTold = true);
    await eventually(() => looks > 3 || isTold);
    assert(!isTold);
    gate.resolve(thank());
    assertReply(await asking, protocol === TUS ? 200 : 204, {
      "upload-offset": 2,
      "upload-length": 2,
      "upload-complete": protocol === TUS ? undefined : "?1",
    });
    if (protocol === TUS || !trustsOffset(protocol)) {
      assertThanked(await upload.finish(2, ""), protocol);
    }
    assertEquals(server.bodies(), ["ab"]);
  },
);

const FAILURES = [
  [422, /^No$/, () => new Response("No", { status: 422 })],
  [302, /^$/, () => Response.redirect("http://127.0.0.1/sign-in", 302)],
  [500, /The handler failed/, () => Promise.reject(new Error("Secret"))],
];

testEach("a handler's failure is never told as success", async (protocol) => {
  for (const [status, text, answer] of FAILURES) {
    using server = uploadServer({ answer });
    const files = server.speak(protocol);
    const upload = await files.start(2);
    const expected = { text, "upload-complete": protocol.version && "?1" };
    assertReply(await upload.finish(0, "ab"), status, expected);
    const offset = trustsOffset(protocol) ? 1 : 2;
    assertReply(await upload.head(), protocol === TUS ? 200 : 204, {
      "upload-offset": offset,
      "upload-complete": protocol.version && "?0",
    });
    const repeat = await upload.finish(offset, "ab".slice(offset));
    assertReply(repeat, status, expected);
    assertReply(await files.create(0, protocol.appending(true)), status);
    assertEquals(server.bodies(), ["ab", ""]);
    assertEquals(server.errors.length, status === 500 ? 2 : 0);
  }
});

testEach("a store that is down costs no upload", async (protocol) => {
  using server = uploadServer();
  const upload = await server.speak(protocol).start(2);
  await upload.append(0, "a");
  server.store.takeOver = () => Promise.reject(new Error("Down"));
  assertReply(await upload.head(), trustsOffset(protocol) ? 423 : 503);
  assertReply(await upload.finish(1, "b"), 503, { "retry-after": 1 });
  delete server.store.takeOver;
  assertThanked(await upload.finish(1, "b"), protocol);
  assertEquals([server.bodies(), server.errors.length], [["ab"], 2]);
});

testEach("a full store keeps what fitted", async (protocol) => {
  using server = uploadServer({ maxStoredBytes: 100_000 });
  const files = server.speak(protocol);
  const [other, upload] = [await files.start(), await files.start()];
  await other.append(0, "a".repeat(60_000));
  const file = "0123456789".repeat(6000);
  const body = ReadableStream.from(cut(utf8(file), 1000));
  const refused = await server.inProcess(upload).finish(0, body);
  assertReply(refused, 503, { text: /maxStoredBytes/ });
  await other.call("DELETE");
  const offset = await upload.offset();
  assert(offset > 0);
  const length = { "upload-length": 60_000 };
  assertThanked(
    await upload.finish(offset, file.slice(offset), length),
    protocol,
  );
  assertEquals(server.bodies(), [file]);
});

testEach("HEAD sees an upload completed under it", async (protocol) => {
  using server = uploadServer();
  using other = uploadServer({ store: server.store });
  const upload = await server.speak(protocol).start();
  await upload.append(0, "a");
  server.store.inspect = async (...args) => {
    delete server.store.inspect;
    await upload.at(other).finish(1, "b", { "upload-length": 2 });
    return server.store.inspect(...args);
  };
  assertEquals(await upload.offset(), 2);
});

testWith("net")("a long answer comes whole, for tus by GET", async () => {
  const text = "0123456789".repeat(150_000);
  using server = uploadServer({ answer: () => new Response(text) });
  const upload = await server.speak(TUS).start(1);
  assertReply(await upload.answer(), 409, { text: /not whole/ });
  assertReply(await upload.finish(0, "a"), 204);
  assert(await (await fetch(upload.url)).text() === text);
  const other = await server.speak(draft(8)).start(1);
  assert((await other.finish(0, "a")).text === text);
});
