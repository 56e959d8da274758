// The Luau client with a server that has `beforeUpload` or `rerunOn`.
import { assert, assertEquals } from "@std/assert";
import { text, utf8 } from "../support/bytes.js";
import { testWith } from "../support/harness.js";
import { logged, runLuau } from "../support/roblox.js";
import { echo, proxyReply, splitServer } from "../support/split.js";

const test = testWith("net", "read");

/** Posts ten bytes, and gives the answer's status, `x-why` and body. */
const send = async ({ url }, options, fetch) =>
  text(
    await runLuau(
      `local response = Piecewise.request({ Url = "${url}", Method = "POST", Body = input }, { ${options} })
    return response.StatusCode .. " " .. (response.Headers["x-why"] or "-") .. " " .. response.Body`,
      { input: utf8("0123456789"), fetch },
    ),
  );

const refusal = (status) =>
  new Response("nö", { status, headers: { "x-why": "no" } });

function flaky(failures) {
  const server = splitServer(
    (request) => server.runs > failures ? echo(request) : refusal(429),
    { rerunOn: [429] },
  );
  return server;
}

test("Luau tells the length, and returns a refusal after one call", async () => {
  const beforeUpload = ({ headers }) =>
    headers.get("content-length") === "10" ? refusal(413) : undefined;
  using server = splitServer(echo, { beforeUpload });
  const fetch = logged();
  assertEquals(await send(server, "packetSize = 3", fetch), "413 no nö");
  assertEquals(fetch.calls.length, 1);
  assert(await server.isEmpty());
});

test("Luau tells offsets where the server offers that", async () => {
  using server = splitServer();
  const fetch = logged(async (url, init) => {
    const envelope = await (await globalThis.fetch(url, init)).json();
    return Response.json({ ...envelope, offers: { offset: true } });
  });
  assertEquals(await send(server, "packetSize = 4", fetch), "200 - 0123456789");
  assertEquals(
    fetch.calls.map(({ url }) => new URL(url).searchParams.get("splitOffset")),
    [null, "4", "8"],
  );
});

test("Luau runs a kept request again, and resends nothing", async () => {
  for (const options of ["", "packetSize = 3"]) {
    using server = flaky(2);
    const fetch = logged();
    assertEquals(await send(server, options, fetch), "200 - 0123456789");
    const sent = fetch.calls.reduce(
      (sum, { body }) => sum + (body?.length ?? 0),
      0,
    );
    assertEquals([server.runs, sent], [3, 10]);
  }
});

test("Luau returns the last answer, and releases the request", async () => {
  for (const options of ["retries = 2", "maxSeconds = 3"]) {
    using server = flaky(Infinity);
    assertEquals(await send(server, options), "429 no nö");
    assert(server.runs > 1 && await server.isEmpty());
  }
});

test("Luau gets past a proxy that replaces the kept reply", async () => {
  using server = flaky(2);
  const proxy = async (url, init) => {
    const reply = await fetch(url, init);
    return reply.status === 503
      ? reply.body.cancel().then(() => proxyReply(503))
      : reply;
  };
  assertEquals(await send(server, "", proxy), "200 - 0123456789");
  assertEquals(server.runs, 3);
});
