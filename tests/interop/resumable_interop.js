// What real clients can ask for, through nginx with a cap and `piecewise serve`.
import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { Buffer } from "node:buffer";
import { Readable } from "node:stream";
import { Upload } from "tus-js-client";
import { cut, randomBytes } from "../support/bytes.js";
import { startServe } from "../support/cli.js";
import { uploadServer } from "../support/resumable.js";
import { tempDir } from "../support/process.js";
import {
  cappedProxy,
  faultyLink,
  PROTOCOLS,
  recordingBackend,
  tuspyUpload,
  tusUpload,
} from "../support/tus.js";

const BYTES = randomBytes(2_500_000);
const EMPTY = new Uint8Array(0);
const METADATA = { filename: "Zoë 日.png", filetype: "image/png" };

function assertNamed(headers) {
  assertEquals(headers["content-type"], "image/png");
  assertMatch(headers["content-disposition"], /''Zo%C3%AB%20%E6%97%A5\.png$/);
}

function test(name, body) {
  Deno.test(name, async (t) => {
    using dir = tempDir();
    using backend = recordingBackend();
    await using gateway = await startServe(
      ...["--upstream", backend.url, "--resumable"],
      ...["--store-dir", dir.path("store"), "--max-append-bytes", "1MiB"],
    );
    await using proxy = await cappedProxy(dir, gateway.port);
    await body(t, { dir, backend, base: proxy.base });
  });
}

for (const protocol of PROTOCOLS) {
  test(`tus-js-client speaks ${protocol}`, async (t, { backend, base }) => {
    const send = (target, source, options) =>
      tusUpload(base + target, source, { protocol, ...options });

    await t.step("pieces pass a cap that the whole file does not", async () => {
      const whole = send("/whole", BYTES, { chunkSize: Infinity });
      // nginx may hang up before the client reads its 413.
      await assertRejects(() => whole, Error, "chunk");
      assertEquals(backend.runsOf("/whole"), []);
      const { url } = await send("/files/?album=a%20b", BYTES, {
        metadata: METADATA,
        headers: { authorization: "Bearer a" },
      });
      assertEquals(url.split("&")[0], `${base}/files/?album=a%20b`);
      const headers = backend.assertGotOnce("/files/?album=a%20b", BYTES);
      assertNamed(headers);
      assertEquals(headers.authorization, "Bearer a");
    });

    await t.step("bytes in the creation", async () => {
      for (const bytes of [BYTES, BYTES.subarray(0, 10)]) {
        const target = `/creation?${bytes.length}`;
        await send(target, bytes, { uploadDataDuringCreation: true });
        backend.assertGotOnce(target, bytes);
      }
    });

    await t.step("a stream of unknown length", async () => {
      // The client never ends a stream that fills its last piece exactly.
      for (const bytes of [BYTES, BYTES.subarray(0, 10)]) {
        const target = `/deferred?${bytes.length}`;
        const pieces = cut(Buffer.from(bytes), 70_000);
        const stream = Readable.from(pieces, { objectMode: false });
        await send(target, stream, { uploadLengthDeferred: true });
        backend.assertGotOnce(target, bytes);
      }
    });

    await t.step("POST in place of PATCH", async () => {
      await send("/override", BYTES, { overridePatchMethod: true });
      backend.assertGotOnce("/override", BYTES);
    });

    await t.step("an empty file", async () => {
      await send("/empty", EMPTY);
      backend.assertGotOnce("/empty", EMPTY);
    });

    await t.step("pausing, then going on or terminating", async () => {
      const begin = (target) =>
        new Promise((resolve, reject) => {
          const onChunk = (upload) =>
            resolve(upload.abort().then(() => upload));
          send(target, BYTES, { onChunk }).catch(reject);
        });
      const resume = ({ url }) =>
        tusUpload(null, BYTES, { protocol, uploadUrl: url });
      await resume(await begin("/paused"));
      backend.assertGotOnce("/paused", BYTES);

      const ended = await begin("/ended");
      await Upload.terminate(ended.url, ended.options);
      await assertRejects(() => resume(ended), Error, "response code: 404");
      assertEquals(backend.runsOf("/ended"), []);
    });

    await t.step("a 303 is a success", async () => {
      await send("/303", BYTES);
      backend.assertGotOnce("/303", BYTES);
    });

    await t.step("a failing handler runs once, and is no success", async () => {
      for (const status of [403, 500]) {
        await assertRejects(
          () => send(`/${status}`, BYTES, { retryDelays: [0, 0, 0] }),
          Error,
          `response code: ${status}, response text: Got ${BYTES.length}`,
        );
        backend.assertGotOnce(`/${status}`, BYTES);
      }
    });
  });
}

test("tuspy uploads, with checksums too", async (_, { dir, backend, base }) => {
  const path = dir.path("file");
  await Deno.writeFile(path, BYTES);
  await Promise.all([
    tuspyUpload(`${base}/plain`, path),
    tuspyUpload(`${base}/checked`, path, {
      metadata: METADATA,
      upload_checksum: true,
    }),
    assertRejects(
      () => tuspyUpload(`${base}/500`, path, { retries: 2, retry_delay: 0 }),
      Error,
      "status 500",
    ),
  ]);
  backend.assertGotOnce("/plain", BYTES);
  assertNamed(backend.assertGotOnce("/checked", BYTES));
  backend.assertGotOnce("/500", BYTES);
});

for (const protocol of PROTOCOLS) {
  Deno.test(`tus-js-client gets one rerun for each try in ${protocol}`, async () => {
    const file = "0123456789".repeat(50_000);
    let failures = 5;
    using server = uploadServer({
      rerunOn: [503],
      answer: () =>
        new Response("Busy", { status: failures-- > 0 ? 503 : 200 }),
      beforeUpload: ({ url }) =>
        url.endsWith("/shut") ? new Response("Shut") : undefined,
    });
    using link = await faultyLink(server.port);
    const send = (path, options) =>
      tusUpload(link.url + path, Buffer.from(file), { protocol, ...options });
    await assertRejects(() => send("/shut"), Error, "403, response text: Shut");

    let [tries, uploadUrl] = [1, undefined];
    const first = send("/files", {
      retryDelays: [0, 0],
      onShouldRetry: () => ++tries,
      onBeforeRequest: (request) => void (uploadUrl = request.getURL()),
    });
    await assertRejects(() => first, Error, "503, response text: Busy");
    assertEquals(server.seen.length, tries);
    await send("/files", { uploadUrl, retryDelays: [0, 0, 0] });
    assertEquals(
      server.bodies().map((body) => body === file),
      Array(6).fill(true),
    );
    assert(link.sent < file.length * 1.05, `it sent ${link.sent} bytes`);

    if (protocol !== "tus-v1") return;
    [failures, link.sent] = [2, 0];
    await send("/files", { uploadDataDuringCreation: true, retryDelays: [0] });
    assertEquals(server.seen.length, 9);
    assert(link.sent < file.length * 1.05, `it sent ${link.sent} bytes`);
  });
}
