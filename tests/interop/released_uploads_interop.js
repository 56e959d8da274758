// `beforeUpload` and `rerunOn` with the released clients, and today's clients, which
// tell lengths and offsets, with the released server.
import { assert, assertEquals } from "@std/assert";
import { splitFetch } from "../../mod.ts";
import { assertBytes, cut, randomBytes } from "../support/bytes.js";
import { serve } from "../support/net.js";
import { released } from "../support/released.js";
import { post, runLuau } from "../support/roblox.js";
import { echo, splitServer } from "../support/split.js";

const release = await released();
const client = release.path("src/roblox/Piecewise.luau");
const input = randomBytes(5000);
const SIZES = [1000, 1_000_000];

Deno.test("released clients run a kept request again", async () => {
  for (const packetSize of SIZES) {
    using server = splitServer(
      (request) =>
        server.runs % 2 ? new Response("busy", { status: 503 }) : echo(request),
      { rerunOn: [503], beforeUpload() {} },
    );
    const response = await release.library.splitFetch(server.url, {
      method: "POST",
      body: input,
      packetSize,
    });
    assertBytes(await response.bytes(), input);
    assertBytes(
      await runLuau(post(server, `packetSize = ${packetSize}`), {
        input,
        client,
      }),
      input,
    );
    assertEquals(server.runs, 4);
  }
});

Deno.test("a released client never takes a refusal for a success", async () => {
  using server = splitServer(echo, {
    beforeUpload: () => new Response("no", { status: 403 }),
  });
  const send = (packetSize) =>
    release.library.splitFetch(server.url, {
      method: "POST",
      body: input,
      packetSize,
    });
  const response = await send(1_000_000);
  assertEquals([response.status, await response.text()], [403, "no"]);
  const outcome = await send(1000).catch((error) => error);
  assert(
    outcome instanceof release.library.SplitError || outcome.status === 403,
  );
  assertEquals(server.runs, 0);
  assert(await server.isEmpty());
});

Deno.test("the released handler sees none of the new parameters", async () => {
  const queries = [];
  using server = serve(release.library.withSplitRequests((request) => {
    queries.push(new URL(request.url).search);
    return echo(request);
  }));
  for (const packetSize of SIZES) {
    for (const resumeKey of [undefined, `key${packetSize}`]) {
      for (const body of [input, ReadableStream.from(cut(input, 700))]) {
        const response = await splitFetch(server.url, {
          method: "POST",
          body,
          packetSize,
          resumeKey,
        });
        assertBytes(await response.bytes(), input);
      }
    }
    assertBytes(
      await runLuau(post(server, `packetSize = ${packetSize}`), { input }),
      input,
    );
  }
  assertEquals(queries, Array(10).fill(""));
});
