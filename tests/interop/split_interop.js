import { assertEquals, assertRejects, assertStringIncludes } from "@std/assert";
import { SplitError, splitFetch, withSplitRequests } from "../../mod.ts";
import { assertBytes, compress, randomBytes, utf8 } from "../support/bytes.js";
import {
  inProject,
  startServer,
  succeed,
  tempDir,
} from "../support/process.js";
import { sleep } from "../support/harness.js";
import { freePort, serve } from "../support/net.js";
import { relay } from "../support/relay.js";
import { echo, splitServer } from "../support/split.js";
import { certificate } from "../support/tls.js";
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

Deno.test("an upload leaves an HTTP/2 connection that has died", async () => {
  using dir = tempDir();
  const { ca, cert, key } = await certificate(dir);
  using server = serve(withSplitRequests(echo), 0, { cert, key });
  let chunks = 0;
  using link = relay(server.port, {
    silences: () => link.sent > 1_500_000 && ++chunks === 1,
  });
  const { stdout } = await succeed(Deno.execPath(), ["run", "-A", "-"], {
    cwd: inProject(""),
    env: { DENO_CERT: ca },
    input: `import { splitFetch, withSplitRequests } from "./mod.ts";
      const response = await splitFetch("https://127.0.0.1:${link.port}/", {
        method: "POST",
        body: new Uint8Array(9_000_000),
        stallTimeoutMs: 300,
        retryForMs: 10_000,
      });
      console.log((await response.bytes()).length);`,
  });
  assertEquals([stdout, chunks > 1], ["9000000\n", true]);
});

Deno.test("2 MB gets through nginx's cap of 100 kB", async () => {
  using dir = tempDir();
  using server = splitServer();
  await using proxy = await nginx(
    dir,
    `location / { client_max_body_size 100k; proxy_pass ${server.url}; }`,
  );
  const body = randomBytes(2_000_000);
  const response = await splitFetch(proxy.url, { method: "POST", body });
  assertBytes(await response.bytes(), body);
});

Deno.test("an upload outlives 7 s of 502, and then a handler of 4 s", async () => {
  using dir = tempDir();
  const wrapped = withSplitRequests((request) =>
    sleep(4000).then(() => echo(request))
  );
  const port = freePort();
  await using proxy = await nginx(
    dir,
    `location / { proxy_read_timeout 300ms; proxy_pass http://127.0.0.1:${port}; }`,
  );
  let server = serve(wrapped, port);
  using _ = { [Symbol.dispose]: () => server[Symbol.dispose]() };
  const body = randomBytes(12_000_000);
  const response = await splitFetch(proxy.url, {
    method: "POST",
    body,
    onProgress({ phase, packets }) {
      if (phase !== "upload" || packets !== 2) return;
      server[Symbol.dispose]();
      setTimeout(() => server = serve(wrapped, port), 7000);
    },
  });
  assertBytes(await response.bytes(), body);
});
