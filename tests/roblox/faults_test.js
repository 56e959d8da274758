import {
  assert,
  assertEquals,
  assertRejects,
  assertStringIncludes,
} from "@std/assert";
import { assertBytes, randomBytes, text, utf8 } from "../support/bytes.js";
import { testWith } from "../support/harness.js";
import { nexusServer } from "../support/nexus.js";
import { logged, post, runLuau } from "../support/roblox.js";
import { echo, splitServer } from "../support/split.js";
import { longTest } from "../support/cases.js";

const test = testWith("net", "read");

const failure = async (code, options) =>
  (await assertRejects(() => runLuau(code, options), Error)).message;
const throwing = (message) => () => Promise.reject(new Error(message));
const isAsk = (url) => url.includes("splitAsk");
const runOf = (url) => Number(new URL(url).searchParams.get("splitRun"));

longTest(
  "Luau cuts text between characters, for Nexus HTTP Server",
  async () => {
    let received;
    using server = nexusServer((body) => (received = body, "ok"));
    const large = "a".repeat(999_999) + "é";
    await runLuau(post(server), { input: utf8(large) });
    assert(received === large);

    using echoing = nexusServer();
    const input = utf8("aé€😀😀€éa€€😀é");
    const fetch = logged();
    await runLuau(
      `for size = 1, 9 do
      local request = { Url = "${echoing.url}", Method = "POST", Body = input }
      assert(Piecewise.request(request, { packetSize = size }).Body == input, size)
    end`,
      { input, fetch },
    );
    assertEquals(echoing.runs, 9);
    assert(fetch.calls.every(({ body }) => body.length <= 9));
  },
);

test("Luau starts no packet with U+FEFF, which Nexus would drop", async () => {
  using server = nexusServer();
  const input = utf8("abcd\ufeffe😀\ufeff\ufeff\ufeffé\ufeff");
  const fetch = logged();
  await runLuau(
    `for size = 1, 9 do
      local request = { Url = "${server.url}", Method = "POST", Body = input }
      assert(Piecewise.request(request, { packetSize = size }).Body == input, size)
    end`,
    { input, fetch },
  );
  assertEquals(server.runs, 9);
  assertEquals(fetch.calls.filter(({ body }) => body[0] === 0xef), []);
});

test("Luau repeats a POST after each error that sent nothing", async () => {
  using server = nexusServer();
  const errors = [
    "TooManyOutstandingRequests",
    "SslVerificationFail",
    "ConnectFail",
    "DnsResolve",
  ];
  const flaky = logged((url, init) =>
    errors.length > 0
      ? throwing(`HttpError: ${errors.pop()}`)()
      : fetch(url, init)
  );
  const answer = await runLuau(post(server), {
    input: utf8("a"),
    fetch: flaky,
  });
  assertEquals([text(answer), server.runs, flaky.calls.length], ["a", 1, 5]);
});

test("Luau quotes a reply that has no envelope, and names likely causes", async () => {
  using server = nexusServer(() => "", { path: "/save" });
  const input = utf8("ab");
  const save = { url: `${server.url}/save` };
  const reply = (body, status) => () => new Response(body, { status });
  const lost = '{"status":"error","message":"Request index invalid"}';
  for (
    const [target, send, words] of [
      [save, fetch, '500 ("Server error.") without an envelope: its handler'],
      [server, fetch, '400 ("Invalid request") without an envelope, so it'],
      [server, reply("", 201), "taken that packet as the whole request"],
      [server, reply("\n a\x1b[2J\nb", 404), '404 ("a?[2J")'],
      [server, reply("a" + "é".repeat(500), 404), `("a${"é".repeat(99)}")`],
      [server, reply(lost, 400), "no shared store"],
    ]
  ) {
    const code = post(target, "packetSize = 1");
    assertStringIncludes(await failure(code, { input, fetch: send }), words);
  }
});

test("Luau shows no password in an error", async () => {
  const refuse = (url) => throwing(`${url}: Trust check failed`)();
  const mirror = (url) => new Response(`No ${url}`, { status: 404 });
  for (
    const [password, method, fetch] of [
      ["hunter2", "POST", refuse],
      ["hunter2", "HEAD", refuse],
      ["hunter@%2(", "POST", mirror],
      ["hunter/?2", "POST", refuse],
    ]
  ) {
    const url = `http://me:${password}@127.0.0.1/a`;
    const code = `Piecewise.request({ Url = "${url}", Method = "${method}" })`;
    const message = await failure(code, { fetch });
    assertStringIncludes(message, "http://me:…@127.0.0.1/a");
    assert(!message.includes("hunter"), message);
  }
});

test("Luau sends one packet of a body over an announced limit", async () => {
  for (const name of ["maxRequestBytes", "maxStoredBytes", "maxOwnerBytes"]) {
    using server = splitServer(echo, { [name]: 50_000, owner: () => "me" });
    const fetch = logged();
    const code = post(server, "packetSize = 1000");
    const message = await failure(code, { input: randomBytes(50_001), fetch });
    assertStringIncludes(message, `${name} is 50000`);
    assertEquals(fetch.calls.map(({ method }) => method), ["POST", "GET"]);
    assert(await server.isEmpty());
  }
});

longTest(
  "Luau reads batches of packets, as long as a proxy lets through",
  async () => {
    const answer = randomBytes(640_000);
    using server = splitServer(() => new Response(answer));
    const capped = (refuse) => async (url, init) => {
      const body = await (await fetch(url, init)).bytes();
      return body.length > 200_000 ? refuse(body) : new Response(body);
    };
    const halved = [0, 9, 4, 2, 2, 2, 2, 1];
    for (
      const [send, runs] of [
        [fetch, [0, 9]],
        [capped(() => new Response("", { status: 502 })), halved],
        [capped(() => new Response("", { status: 500 })), halved],
        [capped(throwing("HttpError: NetFail")), halved],
        [capped((body) => new Response(body.subarray(0, 200_000))), halved],
      ]
    ) {
      const fetch = logged(send);
      assertBytes(
        await runLuau(post(server, "retries = 0"), { fetch }),
        answer,
      );
      assertEquals(fetch.calls.map(({ url }) => runOf(url)), runs);
    }
  },
);

test("Luau lengthens its batches again after an outage", async () => {
  const answer = randomBytes(64_000 * 13);
  using server = splitServer(() => new Response(answer));
  const outage = logged((url, init, number) =>
    number > 1 && number < 7
      ? new Response("", { status: 502 })
      : fetch(url, init)
  );
  assertBytes(await runLuau(post(server), { fetch: outage }), answer);
  assertEquals(runOf(outage.calls.at(-2).url), 2);
});

/** A handler that runs through 20 status calls, behind a proxy that will not wait. */
function slowServer(finish, ask = fetch) {
  const [started, released] = [
    Promise.withResolvers(),
    Promise.withResolvers(),
  ];
  const server = splitServer(async (request) => {
    const body = await request.bytes();
    started.resolve();
    await released.promise;
    return finish(body);
  });
  let asks = 0;
  let held;
  return Object.assign(server, {
    release: () => (released.resolve(), held),
    async fetch(url, init) {
      if (isAsk(url)) {
        if (++asks === 20) await server.release();
        return ask(url, init, asks);
      }
      const reply = fetch(url, init);
      const [, index, count] = url.match(/packet=(\d+)&maxPackets=(\d+)/) ?? [];
      if (Number(index) !== count - 1) return reply;
      held = reply.then((response) => response.bytes());
      await started.promise;
      return new Response("A timeout occurred", { status: 524 });
    },
  });
}

test("Luau waits for as long as the handler runs", async () => {
  const input = randomBytes(30);
  for (const options of ["retries = 0", "retries = 0, packetSize = 10"]) {
    using server = slowServer((body) => new Response(body));
    const { fetch } = server;
    assertBytes(await runLuau(post(server, options), { input, fetch }), input);
    assertEquals(server.runs, 1);
  }
});

test("Luau reports how a slow handler ended, and never runs it again", async () => {
  const forgetful = (url, init, number) =>
    number < 3
      ? fetch(url, init)
      : Response.json({ status: "unknown", keyed: true });
  for (
    const [options, ask, words] of [
      ["", fetch, "500: The handler failed"],
      ["maxSeconds = 10", fetch, "still running"],
      ["", forgetful, "has lost the transfer"],
      ["", throwing("HttpError: Timedout"), "may have run"],
    ]
  ) {
    using server = slowServer(throwing("Broken"), ask);
    assertStringIncludes(
      await failure(post(server, options), { fetch: server.fetch }),
      words,
    );
    await server.release();
    assertEquals(server.runs, 1);
  }
});

test("Luau repeats a POST that the server does not know only if vouched for", async () => {
  using server = splitServer();
  const input = utf8("a");
  const dropFirst = () =>
    logged((url, init, number) =>
      number === 1 ? throwing("HttpError: Timedout")() : fetch(url, init)
    );
  assertStringIncludes(
    await failure(post(server), { input, fetch: dropFirst() }),
    "was not repeated",
  );
  assertEquals(server.runs, 0);
  const vouched = post(server, "keyed = true");
  assertBytes(await runLuau(vouched, { input, fetch: dropFirst() }), input);
});
