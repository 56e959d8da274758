// Valid text passes a host that decodes each packet. Any other change fails.
import { assert, assertEquals, assertRejects } from "@std/assert";
import fc from "fast-check";
import { SplitError, splitFetch, withSplitRequests } from "../../mod.ts";
import { assertBytes, cut, randomBytes, utf8 } from "../support/bytes.js";
import { casesOf } from "../support/cases.js";
import { testWith } from "../support/harness.js";
import { runLuau } from "../support/roblox.js";
import { counting, stopAfter } from "../support/split.js";

const URL = "http://127.0.0.1/";

/** A server behind something that passes each packet through `change`. */
function behind(change) {
  const seen = [];
  const serve = withSplitRequests(async (request) => {
    seen.push(await request.bytes());
    return new Response();
  });
  const fetch = async (url, init) => {
    const sent = await new Response(init.body).bytes();
    const body = sent.length > 0 ? change(sent) : undefined;
    return await serve(new Request(url, { ...init, body }));
  };
  return { seen, fetch };
}

/** Like Nexus HTTP Server, this also drops a U+FEFF at the start. */
const asString = (bytes) => utf8(new TextDecoder().decode(bytes));

const streamOf = (bytes, size) => ReadableStream.from(cut(bytes, size));

/** Each way in which `splitFetch` cuts a body. */
const ways = (bytes, chunk = 7) => [
  { body: bytes },
  { body: bytes, resumeKey: "key" },
  { body: new Blob([bytes]), resumeKey: "key" },
  { body: streamOf(bytes, chunk) },
  { body: streamOf(bytes, chunk), resumeKey: "key" },
  ...[undefined, "key"].map((resumeKey) => ({
    body: streamOf(bytes, chunk),
    headers: { "content-length": bytes.length },
    resumeKey,
  })),
];

Deno.test("text arrives whole through a host that passes strings", () =>
  fc.assert(
    fc.asyncProperty(
      fc.string({
        unit: fc.constantFrom(..."aé日ｱ😀\uFEFF"),
        maxLength: 60,
        size: "max",
      }),
      fc.integer({ min: 1, max: 40 }),
      fc.integer({ min: 1, max: 50 }),
      async (text, packetSize, chunk) => {
        const bytes = utf8(`{${text}`);
        for (const way of ways(bytes, chunk)) {
          const { seen, fetch } = behind(asString);
          const init = { method: "POST", packetSize, fetch, ...way };
          await (await splitFetch(URL, init)).bytes();
          assertEquals(seen, [bytes]);
        }
      },
    ),
    { seed: 1, numRuns: casesOf(60) },
  ));

Deno.test("a stream that pauses inside a character sends only whole ones", async () => {
  const bytes = utf8("日本語");
  const seen = [];
  const serve = withSplitRequests(async (request) => {
    seen.push(await request.text());
    return new Response();
  }, { idleTimeoutMs: 300 });
  const body = ReadableStream.from((async function* () {
    for (const chunk of cut(bytes, 4)) {
      yield chunk;
      await new Promise((done) => setTimeout(done, 200));
    }
  })());
  const fetch = (url, init) =>
    serve(
      new Request(url, { ...init, body: init.body && asString(init.body) }),
    );
  const init = { method: "POST", body, resumeKey: "key", fetch };
  await (await splitFetch(URL, init)).bytes();
  assertEquals(seen, ["日本語"]);
});

Deno.test("text resumes with its stored packets, on either side of a gap", async () => {
  const bytes = utf8("日本語のテキスト😀".repeat(400));
  for (const source of [() => bytes, () => streamOf(bytes, 333)]) {
    const { seen, fetch } = behind(asString);
    const init = { method: "POST", packetSize: 1000, resumeKey: "key" };
    const skipsThird = (url, init) =>
      url.includes("packet=3&") ? new Promise(() => {}) : fetch(url, init);
    await assertRejects(() =>
      splitFetch(URL, {
        ...init,
        body: source(),
        fetch: skipsThird,
        ...stopAfter(8),
      })
    );
    const counted = counting(fetch);
    await (await splitFetch(URL, { ...init, body: source(), fetch: counted }))
      .bytes();
    assertBytes(seen[0], bytes);
    assert(
      counted.sentBytes() <= bytes.length - 7900,
      `${counted.sentBytes()}`,
    );
  }
});

/** Each makes a change to the packets of one request. */
const CHANGES = {
  "decoded as text": () => asString,
  "cut short": () => (bytes) => bytes.subarray(1),
  "the first made longer": (turn = 0) => (bytes) =>
    turn++ === 0 ? new Uint8Array([...bytes, 10]) : bytes,
  "a byte moved to the next": (turn = 0) => (bytes) =>
    [bytes.subarray(1), new Uint8Array([0, ...bytes])][turn++] ?? bytes,
};

Deno.test("a packet whose length changes never reaches the handler", async () => {
  for (const [name, change] of Object.entries(CHANGES)) {
    for (const packetSize of [100, 1000]) {
      for (const way of ways(randomBytes(250))) {
        const { seen, fetch } = behind(change());
        const init = { method: "POST", packetSize, concurrency: 1, fetch };
        await assertRejects(
          () => splitFetch(URL, { ...init, ...way }),
          SplitError,
          "was changed on the way",
          name,
        );
        assertEquals(seen, [], name);
      }
    }
  }
});

// Luau needs WebAssembly, and CI runs this file without it too.
const luauTest = globalThis.WebAssembly ? testWith("read") : () => {};

luauTest("nor does one from Luau", async () => {
  for (const [name, change] of Object.entries(CHANGES)) {
    const { seen, fetch } = behind(change());
    const code = `return Piecewise.request(
      { Url = "${URL}", Method = "POST", Body = input }, { packetSize = 100 }).Body`;
    await assertRejects(
      () => runLuau(code, { input: randomBytes(250), fetch }),
      Error,
      "was changed on the way",
      name,
    );
    assertEquals(seen, [], name);
  }
});

Deno.test("an application may have its own splitSize", async () => {
  let seen;
  const serve = withSplitRequests(({ url }) => (seen = url, new Response()));
  // An older client tells no size.
  const fetch = (url, init) =>
    serve(new Request(url.replace(/&splitSize=\d+~\d+/, ""), init));
  for (const size of ["7", "0.8", "1-5"]) {
    for (const way of ways(utf8("abcdef"))) {
      const init = { method: "POST", packetSize: 2, fetch, ...way };
      await (await splitFetch(`${URL}?splitSize=${size}`, init)).bytes();
      assertEquals(seen, `${URL}?splitSize=${size}`);
    }
  }
});
