// The packed tarball as a server and a client on Node, Bun and workerd.
import { assert, assertEquals, assertMatch, assertNotMatch } from "@std/assert";
import { connect } from "node:net";
import { splitFetch } from "../../mod.ts";
import { assertBytes, compress, randomBytes, utf8 } from "../support/bytes.js";
import { checkCodings, codedOrigin } from "../support/coded_origin.js";
import { eventually, sleep } from "../support/harness.js";
import { freePort } from "../support/net.js";
import { pack } from "../support/pack.js";
import { inProject, start, succeed, tempDir } from "../support/process.js";
import { assertReply, client, draft, TUS } from "../support/resumable.js";
import { KEY, splitServer } from "../support/split.js";
import { checkStores } from "./stores.js";

// The packages of the binaries themselves, which need no install script.
const ARM = Deno.build.arch === "aarch64";
const BUN = `@oven/bun-${Deno.build.os}-${ARM ? "aarch64" : "x64"}`;
const WORKERD = `@cloudflare/workerd-${Deno.build.os}-${ARM ? "arm64" : "64"}`;
const OLD_DENO = `@deno/linux-${ARM ? "arm64" : "x64"}-glibc`;
const PACKAGES = [
  `${OLD_DENO}@2.5.6`,
  `${BUN}@1.5.0`,
  `${WORKERD}@1.20261211.1`,
  "esbuild@0.28.2",
  "@hono/node-server@1",
];

const workerd = (compatibilityDate) => (dir, port) => {
  Deno.writeTextFileSync(
    dir.path("config.capnp"),
    `using Workerd = import "/workerd/workerd.capnp";
    const config :Workerd.Config = (
      services = [
        (name = "main", worker = (
          modules = [(name = "app", esModule = embed "bundle.js")],
          compatibilityDate = "${compatibilityDate}")),
        (name = "internet", network = (allow = ["127.0.0.1/32"]))],
      sockets = [(name = "http", address = "127.0.0.1:${port}", http = (), service = "main")]);`,
  );
  return [
    dir.path(`node_modules/${WORKERD}/bin/workerd`),
    "serve",
    "config.capnp",
  ];
};

const listen = (serve, port) =>
  `import app from "./host_app.js";
  ${serve}({ fetch: app.fetch, hostname: "127.0.0.1", port: ${port} });`;

const HOSTS = {
  Node: (_dir, port) => [
    "node",
    "--input-type=module",
    "-e",
    listen('(await import("@hono/node-server")).serve', port),
  ],
  Bun: (
    dir,
    port,
  ) => [
    dir.path(`node_modules/${BUN}/bin/bun`),
    "--no-install",
    "-e",
    listen("Bun.serve", port),
  ],
  "workerd without Node's modules": workerd("2025-06-01"),
  workerd: workerd("2026-11-01"),
};

async function install(dir) {
  const exec = (program, ...args) => succeed(program, args, { cwd: dir.root });
  await Deno.writeTextFile(dir.path("package.json"), '{ "type": "module" }');
  await exec(
    "npm",
    "install",
    "--no-audit",
    "--no-fund",
    await pack(dir),
    ...PACKAGES,
  );
  for (const name of ["host_app.js", "codings.js", "store_program.js"]) {
    await Deno.copyFile(inProject(`tests/install/${name}`), dir.path(name));
  }
  await exec(
    dir.path("node_modules/.bin/esbuild"),
    "host_app.js",
    "--bundle",
    "--format=esm",
    "--outfile=bundle.js",
  );
}

const post = (url, body) => fetch(url, { method: "POST", body });
const stateOf = async ({ url }) => (await fetch(`${url}/state`)).json();
const emptied = (host) =>
  eventually(async () => {
    await sleep(100);
    const { transfers, bytes } = await stateOf(host);
    return transfers === 0 && bytes === 0;
  }, 20_000);

/** Only a reset makes workerd end a request. A close does not. */
async function sendAndReset(host, text, hasArrived) {
  const socket = connect(host.port, "127.0.0.1");
  socket.write(text);
  try {
    await eventually(async () => hasArrived(await stateOf(host)));
  } finally {
    socket.resetAndDestroy();
  }
}

/** Drops a call's connection while its handler runs, and repeats the call. */
async function repeatAfterReset(host, path) {
  const target = `${path}?maxPackets=1&splitKey=${KEY}`;
  const { runs } = await stateOf(host);
  await sendAndReset(
    host,
    `POST ${target} HTTP/1.1\r\nHost: x\r\nContent-Length: 1\r\n\r\na`,
    (state) => state.runs > runs,
  );
  const signal = AbortSignal.timeout(30_000);
  const reply = await fetch(host.url + target, {
    method: "POST",
    body: "a",
    signal,
  });
  const { packet, message } = await reply.json();
  assertEquals((await stateOf(host)).runs, runs + 1);
  return packet ?? message;
}

const BOMB = await compress(new Uint8Array(400e6));

function peakBytes({ pid }) {
  const status = Deno.readTextFileSync(`/proc/${pid}/status`);
  return status.match(/VmHWM:\s*(\d+)/)[1] * 1024;
}

const CHECKS = {
  async "inflates no more of a gzip bomb than it reads"(host) {
    const before = peakBytes(host);
    const reply = await fetch(`${host.url}/small?maxPackets=1`, {
      method: "POST",
      headers: { "content-encoding": "gzip" },
      body: BOMB,
    });
    assertMatch(await reply.text(), /maxRequestBytes/);
    const growth = peakBytes(host) - before;
    assert(growth < 150e6, `${growth} bytes`);
  },
  async "echoes text and bytes over many requests"(host) {
    for (const body of [utf8('Zoë "😀"\n'.repeat(300_000)), randomBytes(9e6)]) {
      const response = await splitFetch(`${host.url}/echo`, {
        method: "POST",
        body,
      });
      assertBytes(await response.bytes(), body);
    }
    await emptied(host);
  },
  async "takes an upload by tus and by the draft"(host) {
    const [first, rest] = ["a".repeat(300_000), "b".repeat(2_000_000)];
    for (const protocol of [TUS, draft(8)]) {
      const upload = await client(protocol, `${host.url}/files`)
        .start(first.length + rest.length);
      const wrong = await upload.append(0, "x", protocol.checksum("y"));
      assertReply(wrong, protocol === TUS ? 460 : 400);
      await upload.append(0, first, protocol.checksum(first));
      const last = await upload.finish(await upload.offset(), rest);
      const { text } = protocol === TUS ? await upload.call("GET") : last;
      assertBytes(utf8(text), utf8(first + rest));
      assertReply(await upload.call("DELETE"), 204);
    }
    await emptied(host);
  },
  async "is a client"({ url }) {
    using echo = splitServer();
    await (await post(`${url}/origin`, echo.url)).text();
    const body = randomBytes(3e6);
    assertBytes(await (await post(`${url}/client`, body)).bytes(), body);
  },
  async "delivers each coding"({ url }) {
    await using origin = await codedOrigin();
    await (await post(`${url}/origin`, origin.url)).text();
    await checkCodings(`${url}/coded`);
  },
  async "forgets abandoned transfers and packets"(host) {
    await (await post(`${host.url}/echo?maxPackets=2`, "a")).text();
    await sendAndReset(
      host,
      "POST /echo?maxPackets=2 HTTP/1.1\r\nHost: x\r\nContent-Length: 9000\r\n\r\n" +
        "a".repeat(8000),
      (state) => state.bytes > 8000,
    );
    await emptied(host);
  },
  async "answers a repeat after a reset"(host) {
    assertEquals(await repeatAfterReset(host, "/slow"), "done");
  },
  async "bounds that wait without the context"(host) {
    assertMatch(
      await repeatAfterReset(host, "/slow-without-context"),
      host.name.startsWith("workerd") ? /stopped before it answered/ : /^done$/,
    );
    await emptied(host);
  },
};

Deno.test("the tarball on other hosts", async (t) => {
  using dir = tempDir();
  await install(dir);
  await checkStores(t, dir.root, {
    Node: ["node"],
    Bun: [dir.path(`node_modules/${BUN}/bin/bun`), "--no-install"],
    Deno: [Deno.execPath(), "run", "-RW"],
    "Deno 2.5": [
      dir.path(`node_modules/${OLD_DENO}/deno`),
      "run",
      "-RW",
      "--allow-net=127.0.0.1",
    ],
  });
  for (const [name, command] of Object.entries(HOSTS)) {
    const port = freePort();
    const [program, ...args] = command(dir, port);
    await using server = start(program, args, {
      cwd: dir.root,
      env: { DO_NOT_TRACK: "1" },
    });
    await server.listening(port);
    const host = {
      name,
      pid: server.pid,
      port,
      url: `http://127.0.0.1:${port}`,
    };
    for (const [title, check] of Object.entries(CHECKS)) {
      await t.step(`${name} ${title}`, () => check(host));
    }
    await server.kill("SIGKILL");
    assertNotMatch(server.output(), /MaxListeners/);
  }
});
