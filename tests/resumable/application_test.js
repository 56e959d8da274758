// What an application builds on: beforeUpload, rerunOn, and the end of a failed upload.
import { assert, assertEquals } from "@std/assert";
import { mock } from "node:test";
import { FileStore, MemoryStore } from "../../mod.ts";
import { eventually, testWith } from "../support/harness.js";
import { tempDir } from "../support/process.js";
import {
  assertReply,
  assertThanked,
  draft,
  PROTOCOLS,
  thank,
  TUS,
  uploadServer,
} from "../support/resumable.js";

const test = testWith("net", "read", "write");
const SPOKEN = [TUS, draft(6), draft(9)];
const testEach = (name, body, protocols = SPOKEN) =>
  test(name, async () => {
    for (const protocol of protocols) await body(protocol);
  });
const trustsOffset = ({ version }) => !(version > 6);
const busy = (status = 503) =>
  new Response("Busy", { status, headers: { "retry-after": "3" } });
/** A handler that gives these statuses, and then succeeds. */
const failing = (...statuses) => () =>
  statuses.length > 0 ? busy(statuses.shift()) : thank();

/** One try of a client that resumes. */
async function tryAgain(upload, file, headers) {
  const offset = await upload.offset();
  return await upload.finish(offset, file.slice(offset), headers);
}

/** Each way of creating an upload, with the length that it tells. */
const creations = (protocol) => [
  [(files) => files.create(2), "2"],
  [(files) => files.create(0), "0"],
  [(files) => files.create(undefined), null],
  [(files) => files.create(2, protocol.appending(false), "a"), "2"],
  [(files) => files.create(2, protocol.appending(true), "ab"), "2"],
  [(files) =>
    files.call("PUT", {
      ...protocol.creating(2),
      "x-http-method-override": "POST",
    }), "2"],
];

testEach("beforeUpload refuses every way of creating", async (protocol) => {
  let length;
  using server = uploadServer({
    beforeUpload({ headers }) {
      length = headers.get("content-length");
      return new Response("No", { status: 415, headers: { "x-why": "type" } });
    },
    sendInterim: () => server.errors.push("104"),
  });
  for (const [create, told] of creations(protocol)) {
    assertReply(await create(server.speak(protocol)), 415, {
      text: "No",
      "x-why": "type",
      location: undefined,
      "upload-complete": protocol.version &&
        (protocol.version >= 9 ? "?1" : "?0"),
    });
    assertEquals(length, told);
  }
  assertEquals([server.seen, server.errors], [[], []]);
  assertEquals(await server.store.usage(), { transfers: 0, bytes: 0 });
}, PROTOCOLS);

testEach("no refusal looks like a success", async (protocol) => {
  const answering = (status) => () =>
    new Response(null, { status, headers: { location: "/sign-in" } });
  const verdicts = [
    ...[200, 201, 204, 303, 307].map((status) => [answering(status), 403]),
    [() => Promise.reject(new Error("Down")), 500],
    [() => false, 500],
  ];
  for (const [beforeUpload, status] of verdicts) {
    const store = new MemoryStore();
    using server = uploadServer({ store, beforeUpload });
    const refused = await server.speak(protocol).create(0);
    assertReply(refused, status, { location: undefined });
    // This upload was created before the server had the option.
    using earlier = uploadServer({ store });
    const upload = (await earlier.speak(protocol).start(2)).at(server);
    assertReply(await upload.finish(0, "ab"), status);
    assertReply(await tryAgain(upload, "ab"), status);
    assertEquals(server.seen, []);
  }
});

testEach("beforeUpload sees the file's name, once", async (protocol) => {
  const asked = [];
  using server = uploadServer({
    beforeUpload: ({ headers, body }) =>
      void asked.push([Object.fromEntries(headers), body]),
  });
  const upload = await server.speak(protocol).start(2, {
    "upload-metadata": `filename ${btoa("a.png")},type ${btoa("image/png")}`,
  });
  assertThanked(await upload.finish(0, "ab"), protocol);
  assertEquals(asked, [[server.seen[0].headers, null]]);
  assertEquals(asked[0][0]["content-type"], "image/png");
});

testEach("each try runs a kept upload once", async (protocol) => {
  using dir = tempDir();
  await using files = new FileStore({ dir: dir.root });
  for (const store of [new MemoryStore(), files]) {
    const answer = failing(503, 401, 503);
    using server = uploadServer({ store, answer, rerunOn: [401, 503] });
    const upload = await server.speak(protocol)
      .start(4, { authorization: "old", cookie: "a=1" });
    await upload.append(0, "ab");
    assertReply(await upload.finish(2, "cd"), 503, {
      text: "Busy",
      "retry-after": 3,
      "upload-complete": protocol.version && "?0",
    });
    assertEquals(await upload.offset(), trustsOffset(protocol) ? 3 : 4);
    assertReply(await tryAgain(upload, "abcd"), 401);
    assertReply(await upload.finish(2, "cd"), 503);
    const renewed = { authorization: "new" };
    assertThanked(await tryAgain(upload, "abcd", renewed), protocol);
    assertEquals(await upload.offset(), 4);
    await upload.finish(4, "");
    assertEquals(server.bodies(), Array(4).fill("abcd"));
    const { authorization, cookie } = server.seen[3].headers;
    assertEquals([authorization, cookie], ["new", "a=1"]);
  }
});

testEach("no run follows one that gave another status", async (protocol) => {
  using server = uploadServer({ answer: failing(503, 500), rerunOn: [503] });
  const upload = await server.speak(protocol).start(2);
  assertReply(await upload.finish(0, "ab"), 503);
  assertReply(await tryAgain(upload, "ab"), 500);
  assertReply(await tryAgain(upload, "ab"), 500);
  assertEquals(server.seen.length, 2);
});

testEach(
  "a test given as rerunOn cannot keep a success",
  async (protocol) => {
    using server = uploadServer({ rerunOn: () => true });
    const upload = await server.speak(protocol).start(2);
    assertThanked(await upload.finish(0, "ab"), protocol);
  },
);

testEach("a creation with all the bytes is kept too", async (protocol) => {
  for (const file of ["ab", ""]) {
    using server = uploadServer({ answer: failing(503), rerunOn: [503] });
    const created = await server.speak(protocol)
      .create(file.length, protocol.appending(true), file);
    if (protocol === TUS && file) {
      assertReply(created, 201, { "upload-offset": 1 });
    } else assertReply(created, 503, { text: "Busy" });
    const told = await created.upload.head();
    if (trustsOffset(protocol)) {
      assert(told["upload-offset"] !== told["upload-length"]);
    } else assertEquals(told["upload-complete"], "?0");
    assertThanked(await tryAgain(created.upload, file), protocol);
    assertEquals(server.bodies(), [file, file]);
  }
});

test("a GET for the answer is a try too", async () => {
  using server = uploadServer({ answer: failing(503, 503), rerunOn: [503] });
  const upload = await server.speak(TUS).start(2);
  await upload.finish(0, "ab");
  assertReply(await upload.answer(), 503, { text: "Busy" });
  assertReply(await upload.answer(), 200, { text: "Thanks" });
  assertEquals(server.seen.length, 3);
});

testEach("calls that wait beside a run end well", async (protocol) => {
  const runs = [];
  using server = uploadServer({
    rerunOn: [503],
    answer: () => new Promise((resolve) => runs.push(resolve)),
  });
  let takeOvers = 0;
  const takeOver = server.store.takeOver.bind(server.store);
  server.store.takeOver = (...args) => (takeOvers++, takeOver(...args));
  const upload = await server.speak(protocol).start(2);
  const first = upload.finish(0, "ab");
  await eventually(() => runs.length === 1);
  const asking = upload.offset();
  await eventually(() => takeOvers === 2);
  runs[0](busy());
  assertReply(await first, 503);
  const offset = await asking;
  assertEquals([offset, runs.length], [trustsOffset(protocol) ? 1 : 2, 1]);

  takeOvers = 0;
  const tries = [1, 2, 3].map(() => upload.finish(offset, "ab".slice(offset)));
  await eventually(() => takeOvers >= 3 && runs.length > 1);
  assertEquals(runs.length, 2);
  runs[1](busy());
  assertReply(await Promise.race(tries), 503);
  await eventually(() => runs.length === 3);
  runs[2](thank());
  const thanked = (await Promise.all(tries)).filter(({ status }) =>
    status < 500
  );
  assertEquals([thanked.length, runs.length], [2, 3]);
  for (const reply of thanked) assertThanked(reply, protocol);
});

testEach("only a failure that was told ends in a minute", async (protocol) => {
  mock.timers.enable({ apis: ["Date"], now: Date.now() });
  using _ = { [Symbol.dispose]: () => mock.timers.reset() };
  const hangUp = new AbortController();
  using server = uploadServer({
    rerunOn: [503],
    answer({ url }) {
      if (url.endsWith("untold")) hangUp.abort();
      if (url.endsWith("done")) return thank();
      return busy(url.endsWith("kept") ? 503 : 500);
    },
  });
  const uploads = {};
  for (const name of ["told", "untold", "kept", "done"]) {
    uploads[name] = await server.speak(protocol, `/${name}`).start(2);
    const signal = name === "untold" ? hangUp.signal : undefined;
    await server.inProcess(uploads[name], signal).finish(0, "ab");
  }
  const { told, untold } = uploads;
  const gone = async () => {
    const names = [];
    for (const [name, upload] of Object.entries(uploads)) {
      if ((await upload.head()).status === 404) names.push(name);
    }
    return names;
  };
  mock.timers.tick(50_000);
  assertReply(await tryAgain(told, "ab"), 500);
  assertEquals(await gone(), []);
  mock.timers.tick(15_000);
  assertEquals(await gone(), ["told"]);
  mock.timers.tick(65_000);
  assertReply(await tryAgain(untold, "ab"), 500);
  mock.timers.tick(65_000);
  assertEquals(await gone(), ["told", "untold"]);
  assertEquals(server.seen.length, 4);
});
