import { assertEquals, assertRejects, assertStringIncludes } from "@std/assert";
import { SplitError, splitFetch } from "../../mod.ts";
import { assertBytes, compress, randomBytes, utf8 } from "../support/bytes.js";
import {
  inProject,
  startServer,
  succeed,
  tempDir,
} from "../support/process.js";
import { splitServer } from "../support/split.js";
import { nginx } from "../support/web_servers.js";

Deno.test("splitFetch gets 50 MB through nginx's 1 MB limit", async () => {
  using dir = tempDir();
  using server = splitServer();
  await using proxy = await nginx(
    dir,
    `location / { proxy_pass ${server.url}; }`,
  );
  const body = randomBytes(50_000_000);
  const plain = await succeed(
    "curl",
    ["-si", "--data-binary", "@-", proxy.url],
    { input: body },
  );
  assertStringIncludes(plain.stdout, "HTTP/1.1 413");
  const response = await splitFetch(proxy.url, { method: "POST", body });
  assertBytes(await response.bytes(), body);
  await assertRejects(
    () => splitFetch(proxy.url, { method: "POST", body, packetSize: 2e6 }),
    SplitError,
    "lower packetSize",
  );
});

Deno.test("the README's curl transcript is true", async () => {
  const readme = await Deno.readTextFile(inProject("README.md"));
  const steps = [...readme.matchAll(/^(curl .*)\n# (\{.*)$/gm)];
  assertEquals(steps.length, 3);
  await using server = await startServer([
    ...["run", "--allow-net", inProject("examples/echo_server.ts")],
    "--port=0",
  ]);
  for (const [, command, expected] of steps) {
    const local = command.replace("http://127.0.0.1:8080", server.url);
    assertEquals((await succeed("sh", ["-c", local])).stdout, expected);
  }
});

Deno.test("curl sends chunked, gzipped and Expect packets", async () => {
  using server = splitServer();
  const send = async (query, header, input) => {
    const args = ["-s", "-H", header, "--data-binary", "@-"];
    const url = `${server.url}/?${query}`;
    return JSON.parse(
      (await succeed("curl", [...args, url], { input })).stdout,
    );
  };
  const { id } = await send("maxPackets=3", "Transfer-Encoding: chunked", "a");
  const zipped = await compress(utf8("b"));
  await send(`requestId=${id}&packet=1`, "Content-Encoding: gzip", zipped);
  const last = await send(
    `requestId=${id}&packet=2`,
    "Expect: 100-continue",
    "c",
  );
  assertEquals(last.packet, "abc");
});
