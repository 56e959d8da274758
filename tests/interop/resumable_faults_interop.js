// Real clients of `piecewise serve --resumable`, while links break and servers die.
import { assert, assertEquals, assertMatch } from "@std/assert";
import { randomBytes } from "../support/bytes.js";
import { CEPH_ENV, cephBucket } from "../support/ceph.js";
import { cliArgs, startServe } from "../support/cli.js";
import { startServer, tempDir } from "../support/process.js";
import { assertAllExpire, redisServer } from "../support/redis.js";
import {
  cappedProxy,
  faultyLink,
  PATIENT,
  PROTOCOLS,
  recordingBackend,
  tuspyUpload,
  tusUpload,
} from "../support/tus.js";

const BYTES = randomBytes(6_500_000);

/** Each client by its name, as a function that uploads `BYTES` in pieces. */
function clients(dir) {
  const path = dir.path("file");
  Deno.writeFileSync(path, BYTES);
  return [
    ...PROTOCOLS.map((protocol) => [
      protocol,
      (url) => tusUpload(url, BYTES, { protocol, ...PATIENT }),
    ]),
    [
      "tuspy",
      (url) => tuspyUpload(url, path, { retries: 200, retry_delay: 0.1 }),
    ],
  ];
}

/** Cuts a request at each of `marks`, which count bytes from now. Gives those not yet reached. */
function cutAt(link, marks) {
  link.sent = 0;
  link.cuts = (direction) =>
    direction === "sent" && link.sent > marks[0] && marks.shift();
  return marks;
}

Deno.test("uploads outlive cut connections", async (t) => {
  using dir = tempDir();
  using backend = recordingBackend();
  await using gateway = await startServe(
    ...["--upstream", backend.url, "--resumable"],
    ...["--store-dir", dir.path("store")],
  );
  using link = await faultyLink(gateway.port);
  await using proxy = await cappedProxy(dir, link.port);

  for (const protocol of PROTOCOLS) {
    await t.step(`${protocol} keeps the start of one long PATCH`, async () => {
      const left = cutAt(link, [2e6, 4e6, 6e6]);
      const offsets = [];
      await tusUpload(`${link.url}/long/${protocol}`, BYTES, {
        ...PATIENT,
        protocol,
        chunkSize: Infinity,
        onBeforeRequest: (request) =>
          void offsets.push(Number(request.getHeader("Upload-Offset") ?? 0)),
      });
      backend.assertGotOnce(`/long/${protocol}`, BYTES);
      assertEquals(left, []);
      assert(offsets.at(-1) > 0, `it began again: ${offsets}`);
    });
  }

  for (const [name, send] of clients(dir)) {
    await t.step(`${name} is cut off behind nginx`, async () => {
      const left = cutAt(link, [1.5e6, 3.5e6, 5.5e6]);
      await send(`${proxy.base}/cut/${name}`);
      backend.assertGotOnce(`/cut/${name}`, BYTES);
      assertEquals(left, []);
    });

    await t.step(`${name} loses the last reply`, async () => {
      const target = `/lost/${name}`;
      let losses = 0;
      link.cuts = (direction) =>
        direction === "received" && backend.runsOf(target).length > losses &&
        ++losses;
      await send(link.url + target);
      backend.assertGotOnce(target, BYTES);
      assertEquals(losses, 1);
    });
  }
});

Deno.test("uploads on FileStore outlive a killed server", async (t) => {
  using dir = tempDir();
  using backend = recordingBackend();
  const start = () =>
    startServe(
      ...["--upstream", backend.url, "--resumable"],
      ...["--store-dir", dir.path("store")],
    );
  let gateway = await start();
  await using _ = { [Symbol.asyncDispose]: () => gateway.kill() };
  using link = await faultyLink(gateway.port);
  await using proxy = await cappedProxy(dir, link.port);

  for (const [name, send] of clients(dir)) {
    await t.step(name, async () => {
      let restarted;
      link.sent = 0;
      link.cuts = () => {
        if (link.sent < 3.5e6) return;
        restarted ??= gateway.kill("SIGKILL").then(async () => {
          link.ports = [];
          gateway = await start();
          link.ports = [gateway.port];
        });
      };
      await send(`${proxy.base}/${name}`).finally(() => restarted);
      backend.assertGotOnce(`/${name}`, BYTES);
      const [, offset] = await gateway.printed(/upload from (\d+)/);
      assert(Number(offset) >= 3e6, `it went back to ${offset}`);
    });
  }
});

for (const hasBucket of [false, true]) {
  const store = hasBucket ? "Redis and S3" : "Redis";
  Deno.test(`two servers on ${store} take turns, until one is killed`, async () => {
    using dir = tempDir();
    using backend = recordingBackend();
    await using redis = await redisServer();
    const bucket = hasBucket ? await cephBucket() : undefined;
    const args = cliArgs(
      ...["serve", "-p", 0, "--upstream", backend.url, "--resumable"],
      ...["--redis", redis.url, ...bucket ? ["--s3", bucket.options.url] : []],
    );
    await using first = await startServer(args, { env: CEPH_ENV });
    await using second = await startServer(args, { env: CEPH_ENV });
    const ports = [first, second].map(({ url }) => Number(new URL(url).port));
    using link = await faultyLink(...ports);
    await using proxy = await cappedProxy(dir, link.port);

    for (const [name, send] of clients(dir)) {
      const left = cutAt(link, [2.5e6]);
      await send(`${proxy.base}/${name}`);
      backend.assertGotOnce(`/${name}`, BYTES);
      assertEquals(left, []);
      for (const server of [first, second]) {
        await server.printed(RegExp(`/${name} \\(upload from \\d+\\) 20`));
      }
    }

    link.sent = 0;
    link.cuts = () => {
      if (link.sent < 3.5e6 || link.ports.length === 1) return;
      link.ports = [ports[1]];
      first.kill("SIGKILL");
    };
    let stored;
    await tusUpload(`${proxy.base}/last`, BYTES, {
      ...PATIENT,
      onChunk: () => stored ??= bucket?.keys(),
    });
    backend.assertGotOnce("/last", BYTES);
    assertEquals((await first.status).signal, "SIGKILL");
    const log = first.output() + second.output();
    assertEquals(log.match(/last \(new upload\)/g).length, 1);
    if (bucket) assertMatch((await stored).join(), /some prefix/);
    await assertAllExpire(redis);
  });
}
