// `piecewise serve` before real backends, and on real stores.
import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { WebSocketServer } from "ws";
import { splitFetch } from "../../mod.ts";
import { assertBytes, randomBytes } from "../support/bytes.js";
import { CEPH_ENV, cephBucket } from "../support/ceph.js";
import { cliArgs, startServe } from "../support/cli.js";
import { eventually, sleep } from "../support/harness.js";
import { freePort, serve } from "../support/net.js";
import { start, startServer, succeed, tempDir } from "../support/process.js";
import { redisServer } from "../support/redis.js";
import { echo, KEY } from "../support/split.js";
import { certificate } from "../support/tls.js";

const startWith = (env, ...args) =>
  startServer(cliArgs("serve", "-p", 0, ...args), { env });
const curl = async (...args) =>
  (await succeed("curl", ["-sS", "-w", " %{http_code}", ...args])).stdout;

const PYTHON_BACKEND = `
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    def do_DELETE(self):
        body = self.headers.get("Transfer-Encoding", "plain").encode()
        self.send_response(200)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body)
    def do_POST(self):
        self.send_error(413)
ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
`;

Deno.test("Python's server gets one DELETE, and its early refusal gets through", async () => {
  using dir = tempDir();
  const port = freePort();
  await using python = start("python3", ["-c", PYTHON_BACKEND, `${port}`]);
  await python.listening(port);
  await using gateway = await startServe(
    "--upstream",
    `http://127.0.0.1:${port}`,
  );
  for (const version of ["--http1.1", "--http2-prior-knowledge"]) {
    assertEquals(await curl(version, "-XDELETE", gateway.url), "plain 200");
  }
  const body = new Uint8Array(30e6);
  await Deno.writeFile(dir.path("body"), body);
  for (let turn = 0; turn < 10; turn++) {
    assertMatch(
      await curl("-XPOST", "-T", dir.path("body"), gateway.url),
      / 413$/,
    );
    const response = await splitFetch(gateway.url, { method: "POST", body });
    assertMatch(`${response.status} ${await response.text()}`, /^413 [^]*413/);
  }
  assert(!/Bad request/.test(python.output()), python.output());
});

Deno.test("an https backend is trusted only by its authority", async () => {
  using dir = tempDir();
  const { ca, ...tls } = await certificate(dir);
  using upstream = serve(
    (request) => {
      if (!request.headers.has("upgrade")) return echo(request);
      const { socket, response } = Deno.upgradeWebSocket(request);
      socket.onopen = () => socket.close(4000);
      return response;
    },
    0,
    tls,
  );
  const flags = [
    "--upstream",
    `https://127.0.0.1:${upstream.port}`,
    "--keep-host",
  ];
  const body = randomBytes(3e6);
  for (const name of ["DENO_CERT", "NODE_EXTRA_CA_CERTS"]) {
    await using gateway = await startWith({ [name]: ca }, ...flags);
    const response = await splitFetch(gateway.url, { method: "POST", body });
    assertEquals(response.status, 200, name);
    assertBytes(await response.bytes(), body);
    const end = await new Promise((done) =>
      new WebSocket(gateway.url).onclose = done
    );
    assertEquals(end.code, 4000);
  }
  await using wary = await startServe(...flags);
  assertMatch(await curl(wary.url), / 502$/);
  assertMatch(await curl("-d", "a", wary.url), / 502$/);
  await wary.printed(/certificate/);
});

Deno.test("a WebSocket is closed when its backend breaks off or falls far behind", async () => {
  const backend = new WebSocketServer({ host: "127.0.0.1", port: 0 });
  backend.on(
    "connection",
    (socket, { url }) => url === "/break" ? socket.terminate() : socket.pause(),
  );
  await new Promise((done) => backend.on("listening", done));
  try {
    await using gateway = await startServe(
      "--upstream",
      `http://127.0.0.1:${backend.address().port}`,
    );
    const broken = new WebSocket(`${gateway.url}/break`);
    assertEquals(
      (await new Promise((done) => broken.onclose = done)).code,
      1011,
    );
    const socket = new WebSocket(gateway.url);
    await new Promise((done) => socket.onopen = done);
    for (let sent = 0; sent < 200 && socket.readyState === socket.OPEN;) {
      if (socket.bufferedAmount > 0) await sleep(1);
      else sent++, socket.send(new Uint8Array(2 ** 20));
    }
    await eventually(() => socket.readyState === socket.CLOSED);
    await gateway.printed(/too far behind/);
  } finally {
    for (const client of backend.clients) client.terminate();
    backend.close();
  }
});

for (const hasRedis of [true, false]) {
  Deno.test(`with --s3${hasRedis ? " and --redis" : ""}, a transfer goes on at another gateway`, async () => {
    await using redis = hasRedis ? await redisServer() : undefined;
    using upstream = serve(echo);
    const bucket = await cephBucket();
    const env = {
      ...CEPH_ENV,
      AWS_SECRET_ACCESS_KEY: `${CEPH_ENV.AWS_SECRET_ACCESS_KEY}\n`,
    };
    const flags = [
      ...["--upstream", upstream.url, "--s3", bucket.options.url],
      ...redis ? ["--redis", redis.url] : [],
    ];
    const post = async ({ url }, query, body) =>
      (await fetch(`${url}/?${query}`, { method: "POST", body })).json();
    await using first = await startWith(env, ...flags);
    const { id } = await post(first, "maxPackets=2", "a".repeat(1e6));
    assert((await bucket.keys()).length > 0, "The bucket is empty");
    assertEquals((await first.kill()).code, 0);
    await using second = await startWith(env, ...flags);
    const answer = await post(second, `requestId=${id}&packet=1`, "b");
    assertEquals(answer.packet, "a".repeat(64_000));
  });
}

Deno.test("with --s3, a gateway that is stopped stores its backend's answer for another", async () => {
  const gate = Promise.withResolvers();
  let runs = 0;
  using upstream = serve(async (request) => {
    runs++;
    await gate.promise;
    return echo(request);
  });
  const { options } = await cephBucket();
  const flags = ["--upstream", upstream.url, "--s3", options.url];
  await using first = await startWith(CEPH_ENV, ...flags);
  await using second = await startWith(CEPH_ENV, ...flags);
  const post = ({ url }, signal) =>
    fetch(`${url}/?maxPackets=1&splitKey=${KEY}`, {
      method: "POST",
      body: "a",
      signal,
    });
  const leave = new AbortController();
  const left = assertRejects(() => post(first, leave.signal));
  await eventually(() => runs === 1);
  leave.abort();
  await left;
  const stopped = first.kill();
  await first.printed(/Draining/);
  gate.resolve();
  assertEquals((await stopped).code, 0);
  assertEquals([(await (await post(second)).json()).packet, runs], ["a", 1]);
});
