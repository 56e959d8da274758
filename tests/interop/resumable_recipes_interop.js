// The manual's recipes for nginx and for node:http.
import { assert, assertEquals, assertMatch } from "@std/assert";
import { createHash } from "node:crypto";
import { eventually } from "../support/harness.js";
import { rawSocket } from "../support/net.js";
import {
  inProject,
  start,
  startServer,
  succeed,
  tempDir,
} from "../support/process.js";
import {
  assertReply,
  client,
  draft,
  TUS,
  uploadServer,
} from "../support/resumable.js";
import { manualBlock, manualProxy, tusUpload } from "../support/tus.js";

const EXAMPLE = inProject("examples/interim_server.ts");
const FILE = "0123456789".repeat(300_000);
const SENT = FILE.slice(0, 200_000);

/** Waits until the proxy has passed the cut on, and gives the offset. */
async function offsetAfterCut(upload) {
  await eventually(async () => await upload.offset() > 0);
  return await upload.offset();
}

Deno.test("the manual's nginx recipe", async (t) => {
  using dir = tempDir();
  using server = uploadServer();
  await using proxy = await manualProxy(dir, server.port);
  const endpoint = `${proxy.url}/files`;

  await t.step("takes 3 MB in one PATCH", async () => {
    const bytes = new TextEncoder().encode(FILE);
    await tusUpload(endpoint, bytes, { chunkSize: Infinity });
    const { url, body } = server.seen.pop();
    assertEquals(url, endpoint);
    assert(body === FILE);
  });

  await t.step("keeps the start of a cut PATCH, chunked or not", async () => {
    const chunk = `${SENT.length.toString(16)}\r\n${SENT}\r\n`;
    const chunked = { "transfer-encoding": "chunked" };
    for (const call of [[SENT, FILE.length], [chunk, undefined, chunked]]) {
      const upload = await client(TUS, endpoint).start(FILE.length);
      (await server.stall(upload, 0, ...call)).close();
      const offset = await offsetAfterCut(upload);
      assertReply(await upload.finish(offset, FILE.slice(offset)), 204);
      assert(server.seen.pop().body === FILE);
    }
  });

  await t.step("tells a client to wait for a server that is away", async () => {
    const files = client(TUS, endpoint);
    const upload = await files.start(1);
    server[Symbol.dispose]();
    assertReply(await upload.head(), 423);
    assertReply(await files.create(1), 502);
  });
});

/** Cuts a creation as iOS makes it, and resumes by the URL from the 104. */
async function resumeByInterim(base) {
  const { port, host } = new URL(base);
  using socket = await rawSocket(
    Number(port),
    `POST /files HTTP/1.1\r\nHost: ${host}\r\nUpload-Complete: ?1\r\n` +
      `Upload-Draft-Interop-Version: 6\r\nContent-Length: ${FILE.length}\r\n\r\n${SENT}`,
  );
  const interim = await socket.readUntil(/\r\n\r\n/);
  assertMatch(interim, /^HTTP\/1.1 104 [^]*interop-version: 6\r/i);
  socket.close();
  const [, url] = /location: (\S+)/i.exec(interim);
  assertEquals(url.split("?")[0], `${base}/files`);
  const upload = client(draft(6), url);
  const offset = await offsetAfterCut(upload);
  const sha256 = createHash("sha256").update(FILE).digest("hex");
  assertReply(await upload.finish(offset, FILE.slice(offset)), 200, {
    text: JSON.stringify({ length: FILE.length, sha256 }),
  });
}

Deno.test("a cut creation resumes by the URL from the 104", async (t) => {
  using dir = tempDir();
  assert(Deno.readTextFileSync(EXAMPLE).includes(manualBlock("sendInterim(")));
  await using deno = await startServer(["run", "--allow-net", EXAMPLE, "0"]);

  await t.step("on Deno", () => resumeByInterim(deno.url));

  await t.step("on Node", async () => {
    const script = dir.path("server.mjs");
    await succeed(Deno.execPath(), ["bundle", "-o", script, EXAMPLE]);
    await using node = start("node", [script, "0"]);
    await resumeByInterim((await node.printed(/http:\S+/))[0]);
  });
});
