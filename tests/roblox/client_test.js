import { assert, assertEquals, assertRejects } from "@std/assert";
import { assertBytes, randomBytes, text, utf8 } from "../support/bytes.js";
import { testWith } from "../support/harness.js";
import { nexusServer } from "../support/nexus.js";
import { logged, post, runLuau } from "../support/roblox.js";
import { echo, plainFetch, splitServer } from "../support/split.js";
import { longTest } from "../support/cases.js";

const test = testWith("net", "read");

longTest(
  "Luau echoes binary bodies in packets of 1,000,000 bytes",
  async () => {
    using server = splitServer();
    // An echo of 2 MB would nearly fill the fixed heap of this Luau.
    for (const sizes of [[0], [1], [1e6], [1e6, 1]]) {
      const input = randomBytes(sizes.reduce((a, b) => a + b));
      const fetch = logged();
      assertBytes(await runLuau(post(server), { input, fetch }), input);
      const packets = fetch.calls.filter(({ method }) => method === "POST");
      assertEquals(packets.map(({ body }) => body?.length ?? 0), sizes);
    }
  },
);

test("Luau gets what RequestAsync would", async () => {
  using server = splitServer((request) => {
    const { method, url, headers } = request;
    return new Response(
      `${method} ${new URL(url).search} ${headers.get("x-a")}`,
      {
        status: 404,
        headers: [["X-B", "1"], ["set-cookie", "a"], ["set-cookie", "b"]],
      },
    );
  }, { responsePacketSize: 4, owner: (request) => request.headers.get("x-a") });
  const answer = await runLuau(`
    local url = "${server.url}/?q=a%20b#top"
    local r = Piecewise.request({ Url = url, Headers = { ["X-A"] = "é" } })
    local head = Piecewise.request({ Url = url, Method = "HEAD" })
    return table.concat({ tostring(r.Success), r.StatusCode, r.StatusMessage,
      r.Headers["x-b"], r.Headers["set-cookie"], r.Body, head.StatusCode }, "|")`);
  assertEquals(text(answer), "false|404|Not Found|1|a, b|GET ?q=a%20b é|404");
});

test("Luau falls back to the plain protocol, and may compress", async () => {
  using server = splitServer(echo, { responsePacketSize: 1001 });
  const input = utf8('Zoë 😀 "\\\n\0'.repeat(1000));
  const fetch = logged(plainFetch);
  const code = post(server, "packetSize = 5001", 'Compress = "Gzip"');
  assertBytes(await runLuau(code, { input, fetch }), input);
  assert(fetch.calls[0].body.length < 1000 && await server.isEmpty());
});

test("Luau runs the handler once, whichever call or reply is lost", async () => {
  const input = randomBytes(30);
  const faults = [
    () => Promise.reject(new Error("HttpError: ConnectFail")),
    (url, init) =>
      fetch(url, init).then((reply) => reply.bytes())
        .then(() => Promise.reject(new Error("HttpError: Timedout"))),
    () => new Response("", { status: 502 }),
  ];
  using server = splitServer(echo, { responsePacketSize: 10 });
  for (const fault of faults) {
    const seen = new Set();
    const firstTime = (url, init) =>
      (seen.size < seen.add(url).size ? fault : fetch)(url, init);
    const code = post(server, "packetSize = 10");
    assertBytes(
      await runLuau(code, { input, fetch: firstTime }),
      input,
    );
  }
  assertEquals(server.runs, faults.length);

  const loseFirst = () =>
    logged((url, init, number) =>
      (number === 1 ? faults[1] : fetch)(url, init)
    );
  assertBytes(
    await runLuau(post(server), { input, fetch: loseFirst() }),
    input,
  );
  assertEquals(server.runs, faults.length + 1);

  using nexus = nexusServer();
  await assertRejects(
    () => runLuau(post(nexus), { input, fetch: loseFirst() }),
    Error,
    "was not repeated",
  );
  assertEquals(nexus.runs, 1);
});

longTest("Luau stays under 500 calls a minute over all threads", async () => {
  using server = splitServer(echo, { responsePacketSize: 1 });
  const answer = await runLuau(`
    local done = 0
    for thread = 1, 4 do
      task.spawn(function()
        local body = string.rep(thread, 300)
        local request = { Url = "${server.url}", Method = "PUT", Body = body }
        assert(Piecewise.request(request).Body == body)
        done += 1
      end)
    end
    while done < 4 do task.wait(1) end
    return HttpService.throttled .. " " .. os.clock() // 60`);
  assertEquals(text(answer), "0 2");
});

test("Luau waits out Retry-After, and the game's own use of the limit", async () => {
  using server = splitServer();
  const busy = new Response("", {
    status: 429,
    headers: { "retry-after": "40" },
  });
  const once = logged((url, init, number) =>
    number === 1 ? busy : fetch(url, init)
  );
  const call = `Piecewise.request({ Url = "${server.url}", Method = "POST" })`;
  const clock = "return tostring(os.clock() // 10)";
  assertEquals(text(await runLuau(`${call} ${clock}`, { fetch: once })), "4");
  const flood =
    `for _ = 1, 500 do HttpService:RequestAsync({ Url = "${server.url}" }) end`;
  assertEquals(text(await runLuau(`${flood} ${call} ${clock}`)), "6");
});

test("Luau fails with a clear message, and soon", async () => {
  using server = splitServer(echo, { maxRequestBytes: 5 });
  const reply = (body, init) => () => new Response(body, init);
  const envelope = (fields) =>
    reply(JSON.stringify({ status: "success", id: 1, packet: "", ...fields }));
  for (
    const [code, send, message] of [
      [post(server), fetch, "413: The request is over the server's limit"],
      [
        post(server),
        () => Promise.reject(new Error("HttpError: DnsResolve")),
        "Cannot reach",
      ],
      [post(server), reply("<html>"), "does not speak the split protocol"],
      [post(server), reply("", { status: 413 }), "lower packetSize"],
      [
        post(server),
        reply("", { status: 429, headers: { "retry-after": "9999" } }),
        "maxSeconds is 900",
      ],
      [post(server), envelope({ status: "incomplete" }), "still awaits"],
      [post(server), envelope({ maxPackets: 1e9 }), "responsePacketSize"],
      [
        post(server),
        envelope({ maxPackets: 2, currentPacket: 0 }),
        "another packet",
      ],
      [
        post(server, "packetSize = 2"),
        envelope({ maxPackets: 1 }),
        "before the request was whole",
      ],
      [post(server, "packetSize = 1000001"), fetch, "packetSize"],
      [post({ url: `${server.url}?Packet=1` }), fetch, '"Packet" belongs'],
      [
        post(
          server,
          "packetSize = 2",
          'Headers = { ["Content-Encoding"] = "gzip" }',
        ),
        fetch,
        "Compress",
      ],
      [`HttpService.HttpEnabled = false ${post(server)}`, fetch, "not enabled"],
      [
        `Piecewise.request({ Url = "${server.url}", Body = "a" })`,
        fetch,
        "GET",
      ],
      [`Piecewise:request({ Url = "${server.url}" })`, fetch, "with a dot"],
    ]
  ) {
    const fetch = logged(send);
    await assertRejects(
      () => runLuau(code, { input: utf8("too long"), fetch }),
      Error,
      message,
    );
    assert(fetch.calls.length <= 6);
  }
});

test("Luau releases a failed transfer, and returns a challenge", async () => {
  using server = splitServer();
  const input = utf8("ab");
  const second = (status) =>
    logged((url, init, number) =>
      number === 2 ? new Response("no", { status }) : fetch(url, init)
    );
  const run = (status) =>
    runLuau(post(server, "packetSize = 1"), { input, fetch: second(status) });
  await assertRejects(() => run(404), Error, "404");
  assert(await server.isEmpty());
  assertEquals(text(await run(401)), "no");
});
