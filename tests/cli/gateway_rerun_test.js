// The gateway keeps a request that the backend never got, or put off.
import { assert, assertEquals } from "@std/assert";
import { splitFetch } from "../../mod.ts";
import { randomBytes } from "../support/bytes.js";
import {
  assertFails,
  cliTest as test,
  piecewise,
  startServe,
} from "../support/cli.js";
import { freePort, serve } from "../support/net.js";
import { tempDir } from "../support/process.js";
import { rawBackend, reply } from "../support/raw_backend.js";

// tus-js-client reads the environment as it loads, which a bare `deno test` forbids.
const { faultyLink, PATIENT, tusUpload } =
  Deno.permissions.querySync({ name: "env" }).state === "granted"
    ? await import("../support/tus.js")
    : {};

const BYTES = randomBytes(2_500_000);
const digestOf = async (bytes) =>
  new Uint8Array(await crypto.subtle.digest("SHA-256", bytes)).toHex();

const CLIENTS = {
  async splitFetch(url) {
    const response = await splitFetch(url, { method: "POST", body: BYTES });
    assertEquals([response.status, await response.text()], [200, "saved"]);
  },
  async send(url, dir) {
    await Deno.writeFile(dir.path("file"), BYTES);
    const { code, stdout, stderr } = await piecewise([
      "send",
      url,
      dir.path("file"),
    ], { env: { XDG_STATE_HOME: dir.root } });
    assertEquals([code, stdout], [0, "saved"], stderr);
  },
  tus: (url) => tusUpload(url, BYTES, PATIENT),
};

for (const store of ["memory", "files"]) {
  test(`a backend that is late, and then busy, costs no resend (${store})`, async () => {
    using dir = tempDir();
    const port = freePort();
    await using gateway = await startServe(
      ...[
        "--upstream",
        `http://127.0.0.1:${port}`,
        "--resumable",
        "--rerun-on",
        "503, 429",
      ],
      ...store === "files" ? ["--store-dir", dir.path("store")] : [],
    );
    const names = Object.keys(CLIENTS);
    const done = Promise.all(names.map(async (name) => {
      using link = await faultyLink(gateway.port);
      await CLIENTS[name](`${link.url}/${name}`, dir);
      assert(link.sent < BYTES.length + 200_000, `${name} sent ${link.sent}`);
    }));
    await Promise.race([
      done,
      Promise.all(
        names.map((name) => gateway.printed(RegExp(`/${name} \\(.*\\) 50\\d`))),
      ),
    ]);
    const runs = Object.fromEntries(names.map((name) => [name, []]));
    using _upstream = serve(async (request) => {
      const count = runs[request.url.split("/").at(-1)].push(
        await digestOf(await request.bytes()),
      );
      return count > 1
        ? new Response("saved")
        : new Response("busy", { status: 503 });
    }, port);
    await done;
    const digest = await digestOf(BYTES);
    assertEquals(Object.values(runs), names.map(() => [digest, digest]));
  });
}

/** Sends a keyed request of one packet, and tells whether the gateway has kept it. */
async function isKept({ url }, path = "/") {
  const query = `maxPackets=1&splitKey=keep.${crypto.randomUUID()}`;
  const response = await fetch(`${url}${path}?${query}`, {
    method: "POST",
    body: "a",
  });
  return /is kept/.test((await response.json()).message);
}

test("a TLS handshake that fails or stalls keeps the request", async () => {
  let handshakes = 0;
  using upstream = rawBackend((_, socket, turn) =>
    turn === 0 && ++handshakes === 1 && reply(socket, 400, "no TLS here")
  );
  await using gateway = await startServe(
    "--upstream",
    upstream.url.replace("http", "https"),
    "--upstream-timeout",
    "500ms",
  );
  assertEquals([await isKept(gateway), await isKept(gateway), handshakes], [
    true,
    true,
    2,
  ]);
});

test("a request that the backend may have had is not kept, whatever is listed", async () => {
  using upstream = rawBackend((head, socket) => {
    const [, what] = /^POST \/(\w+)/.exec(head) ?? [];
    if (what === "hangs_up") return socket.close();
    return Number(what) ? reply(socket, what, "no") : true;
  });
  await using gateway = await startServe(
    "--upstream",
    upstream.url,
    "--rerun-on",
    "502,504",
    "--upstream-timeout",
    "500ms",
  );
  for (const path of ["/hangs_up", "/silent", "/503", "/hangs_up", "/502"]) {
    assertEquals(await isKept(gateway, path), path === "/502", path);
  }
  assertFails(
    await piecewise([
      "serve",
      "--upstream",
      upstream.url,
      "--rerun-on",
      "503,200",
    ]),
    2,
    "--rerun-on must list",
  );
});

test("a request that the backend has read makes room for its answer", async () => {
  using upstream = serve(async (request) =>
    new Response(await request.bytes())
  );
  using dir = tempDir();
  for (const store of [[], ["--store-dir", dir.root]]) {
    await using gateway = await startServe(
      ...["--upstream", upstream.url, "--max-stored-bytes", "3MB", ...store],
    );
    const echo = await splitFetch(gateway.url, { method: "POST", body: BYTES });
    assertEquals(await digestOf(await echo.bytes()), await digestOf(BYTES));
  }
});
