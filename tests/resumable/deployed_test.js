// What deployed clients, caches and proxies do to tus and the draft.
import { assertEquals, assertMatch, assertThrows } from "@std/assert";
import { withResumableUploads } from "../../mod.ts";
import { utf8 } from "../support/bytes.js";
import { eventually, testWith } from "../support/harness.js";
import {
  assertReply,
  assertThanked,
  breaking,
  client,
  draft,
  PROTOCOLS,
  thank,
  TUS,
  uploadServer,
} from "../support/resumable.js";

const test = testWith("net");

test("publicUrl makes Location absolute", async () => {
  const cases = [
    ["https://a.test/upload", "https://a.test/upload?x=1&"],
    [new URL("https://a.test/up/?y#z"), "https://a.test/up/?y&"],
    [
      (_, info) => `http://${info.remoteAddr.hostname}`,
      "http://127.0.0.1/?x=1&",
    ],
    [" HTTPS://u:p@A.test:443/ü p?\r\n", "https://a.test/%C3%BC%20p?x=1&"],
    [() => Promise.resolve(undefined), "./files?x=1&"],
    [({ headers }) => headers.get("x-public-url"), "./files?x=1&"],
  ];
  for (const [publicUrl, start] of cases) {
    using server = uploadServer({ publicUrl });
    const { location } = await server.speak(TUS, "/files?x=1").create(1);
    assertEquals(location.split("resumableUpload=")[0], start);
  }
});

test("a wrong or missing publicUrl is named", async () => {
  for (const publicUrl of ["/upload", "localhost:80", 7]) {
    assertThrows(
      () => withResumableUploads(thank, { publicUrl }),
      TypeError,
      "publicUrl",
    );
  }
  using wrong = uploadServer({ publicUrl: () => "/upload" });
  assertReply(await wrong.speak(TUS).create(1), 500, { text: /public URL/ });
  assertMatch(wrong.errors[0].message, /publicUrl/);
  assertEquals((await wrong.store.usage()).transfers, 0);

  using server = uploadServer();
  const { location } = await server.speak(TUS).create(1);
  const below = client(TUS, `${server.url}/files/${location}`);
  assertReply(await below.finish(0, "a"), 404, {
    text: /publicUrl.*--public-url/,
  });
});

test("a GET with Tus-Resumable tells the offset", async () => {
  for (const [status, offset] of [[200, 2], [303, 2], [422, 1]]) {
    using server = uploadServer({
      answer: () => new Response("A", { status }),
    });
    const upload = await server.speak(TUS).start(2);
    await upload.append(0, "a");
    const told = (offset) => ({ "upload-offset": offset, "upload-length": 2 });
    assertReply(await upload.call("GET"), 200, told(1));
    await upload.finish(1, "b");
    assertReply(await upload.call("GET"), 200, told(offset));
    assertReply(await upload.answer(), status, { text: "A" });
    server.store.takeOver = () => Promise.reject(new Error("Down"));
    assertReply(await upload.call("GET"), 423);
  }
});

test("no cache may keep what an upload's URL gives", async () => {
  const headers = {
    "cache-control": "public, max-age=60",
    "cdn-cache-control": "max-age=60",
    "x-accel-expires": "60",
  };
  using server = uploadServer({ answer: () => new Response("A", { headers }) });
  for (const protocol of [TUS, draft(6), draft(9)]) {
    const upload = await server.speak(protocol).start(2);
    const replies = [
      await upload.append(0, "a"),
      await upload.answer(),
      await upload.finish(1, "b"),
      await upload.head(),
      await upload.call("GET"),
      await upload.answer(),
      await upload.call("DELETE"),
      await upload.answer(),
    ];
    for (const reply of replies) {
      assertEquals(Object.keys(headers).map((name) => reply[name]), [
        "no-store",
        undefined,
        undefined,
      ]);
    }
  }
});

test("a stack's default form type is not the file's", async () => {
  const type = "application/x-www-form-urlencoded; charset=UTF-8";
  const form = { "content-type": type };
  using server = uploadServer();
  for (const protocol of PROTOCOLS) {
    await (await server.speak(protocol).start(1, form)).finish(0, "a");
    assertEquals(server.seen.pop().headers["content-type"], undefined);
  }
  const whole = { ...form, "upload-complete": "?1" };
  await server.speak(draft(9)).create(3, whole, "a=1");
  assertEquals(server.seen.pop().headers["content-type"], type);
});

test("a 303 is a success if the handler took the file", async () => {
  const redirect = () => Response.redirect("http://127.0.0.1/next", 303);
  using saving = uploadServer({ answer: redirect });
  using unread = uploadServer({
    wrap: (_, options) => withResumableUploads(redirect, options),
  });
  const statuses = [[TUS, 204], [draft(6), 200], [draft(9), 303]];
  for (const [protocol, status] of statuses) {
    for (const server of [saving, unread]) {
      const isSaved = server === saving;
      const upload = await server.speak(protocol).start(2);
      assertReply(await upload.finish(0, "ab"), isSaved ? status : 303, {
        location: "http://127.0.0.1/next",
      });
      const told = await upload.head();
      assertEquals(
        protocol === TUS
          ? told["upload-offset"] === "2"
          : told["upload-complete"] === "?1",
        isSaved,
      );
    }
  }
});

test("a 303 is no success unless the last byte was taken", async () => {
  const readOnce = ({ body }) => body.getReader().read();
  const uses = [
    [false, ({ body }) => body.cancel()],
    [false, ({ body }) => body.getReader()],
    [false, (request) => new Request(request, { headers: { "x-a": "1" } })],
    [false, (request) => request.clone()],
    [false, readOnce, ["a", "b"]],
    [false, ({ body }) => body.cancel(), [""]],
    [true, readOnce],
    [true, (request) => request.text(), [""]],
    [true, (request) => new Request(request).text()],
    [true, (request) => request.clone().text()],
  ];
  for (const [isTaken, use, pieces = ["ab"]] of uses) {
    const handler = async (request) => {
      await use(request);
      await new Promise((resolve) => setTimeout(resolve));
      return Response.redirect("http://127.0.0.1/sign-in", 303);
    };
    using server = uploadServer({
      wrap: (_, options) => withResumableUploads(handler, options),
    });
    const upload = await server.speak(TUS).start();
    const length = { "upload-length": pieces.join("").length };
    let reply;
    for (const [offset, piece] of pieces.entries()) {
      reply = await upload.append(offset, piece, length);
    }
    assertEquals(reply.status, isTaken ? 204 : 303, String(use));
  }
});

test("versions 5 and 6 have rules of their own", async () => {
  using server = uploadServer();
  for (const protocol of [5, 6].map(draft)) {
    const upload = await server.speak(protocol).start(3);
    await upload.append(0, "a");
    const refusals = [
      await upload.head({ "upload-offset": 1 }),
      await upload.head({ "upload-complete": "?0" }),
      await upload.call("DELETE", { "upload-offset": 1 }),
      await upload.call("DELETE", { "upload-complete": "?1" }),
      await upload.append(1, "b", { "upload-offset": "x" }),
      await upload.append(1, "b", { "upload-length": 9 }),
      await upload.append(1, "bc", { "upload-complete": "false" }),
      await upload.append(1, "b", { "upload-complete": undefined }),
    ];
    for (const reply of refusals) {
      assertReply(reply, 400, { "upload-offset": 1 });
    }
    const withLength = await upload.head({ "upload-length": 3 });
    assertReply(withLength, protocol.version === 6 ? 400 : 204);
    const last = await upload.append(1, "bc", { "upload-complete": undefined });
    assertThanked(last, protocol);
    assertReply(await upload.finish(3, "d"), 400, { "upload-offset": 3 });
  }
  assertEquals(server.bodies(), ["abc", "abc"]);
});

test("Repr-Digest is left to the handler", async () => {
  using server = uploadServer();
  const digest = "sha-256=:AAAA:";
  const upload = await server.speak(draft(8)).start(1, {
    "repr-digest": digest,
  });
  await upload.finish(0, "a");
  assertEquals(server.seen[0].headers["repr-digest"], digest);
});

test("a creation that got a 104 outlives a break, or a hang", async () => {
  const interims = [];
  using server = uploadServer({
    sendInterim: (...args) => interims.push(args),
  });
  const bodies = [
    () => breaking([utf8("ab")]),
    () => new ReadableStream({ start: (body) => body.enqueue(utf8("ab")) }),
  ];
  for (const [at, protocol] of [draft(6), draft(9)].entries()) {
    const files = server.inProcess(server.speak(protocol));
    const creation = files.create(4, protocol.appending(true), bodies[at]());
    await eventually(() => interims.length > 0);
    const [status, headers] = interims.pop();
    assertReply({ status, ...headers }, 104, {
      "upload-draft-interop-version": protocol.version,
      "upload-limit": /max-size=/,
    });
    const upload = client(protocol, new URL(headers.location, files.url).href);
    assertEquals(await upload.offset(), 2);
    assertReply(await creation, [400, 409][at]);
    assertThanked(await upload.finish(2, "cd"), protocol);
  }
  assertEquals(server.bodies(), ["abcd", "abcd"]);
});

test("only a client that names its version gets a 104, which may fail", async () => {
  using server = uploadServer({
    sendInterim: () => Promise.reject(new Error("No socket")),
  });
  assertReply(await server.speak(TUS).create(1), 201);
  const files = server.speak(draft(9));
  const unnamed = { "upload-draft-interop-version": undefined };
  assertReply(await files.create(1, unnamed), 201);
  assertEquals(server.errors, []);
  assertReply(await files.create(1), 201);
  assertEquals(server.errors.map(String), ["Error: No socket"]);
});
