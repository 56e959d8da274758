// A FileStore on a small RAM disk that really fills. Mounting needs root or sudo.
import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { SplitError, splitFetch } from "../../mod.ts";
import { assertBytes, randomBytes } from "../support/bytes.js";
import { answerTo, crashingServer } from "../support/file_store.js";
import { eventually, sleep } from "../support/harness.js";
import { succeed, tempDir } from "../support/process.js";
import { stopAfter } from "../support/split.js";

const BODY = randomBytes(3e6);
const PACKET_SIZE = 300_000;

const asRoot = (program, ...args) =>
  Deno.uid() === 0
    ? succeed(program, args)
    : succeed("sudo", [program, ...args]);

/** The two ways in which a disk fills, as the content of each file that fills it. */
const FILLERS = { blocks: new Uint8Array(1e6), inodes: new Uint8Array() };

async function onSmallDisk(body) {
  using dir = tempDir();
  const disk = dir.path("disk");
  Deno.mkdirSync(disk);
  await asRoot("mount", "-ttmpfs", "-osize=8m,nr_inodes=200", "tmpfs", disk);
  try {
    await using server = await crashingServer(`${disk}/store`, dir.path("log"));
    await body({
      server,
      post: (name, options, answerSize = 10) =>
        splitFetch(`${server.url}/?answer=${answerSize}`, {
          method: "POST",
          body: BODY,
          headers: { "body-name": name },
          resumeKey: name,
          packetSize: PACKET_SIZE,
          concurrency: 1,
          retries: 0,
          ...options,
        }),
      fill(content) {
        Deno.mkdirSync(`${disk}/filler`);
        try {
          for (let name = 0;; name++) {
            Deno.writeFileSync(`${disk}/filler/${name}`, content);
          }
        } catch (error) {
          assertMatch(error.message, /No space left/);
        }
      },
      free: () => Deno.removeSync(`${disk}/filler`, { recursive: true }),
    });
  } finally {
    await asRoot("umount", disk);
  }
}

async function assertNoRoom(call, status) {
  const error = await assertRejects(() => call, SplitError, "has no room");
  assertEquals(error.status, status);
}

for (const [kind, filler] of Object.entries(FILLERS)) {
  Deno.test(`a disk out of ${kind} gives 503, keeps what it took, and serves again with room`, () =>
    onSmallDisk(async ({ server, post, fill, free }) => {
      await assertRejects(() => post("half", stopAfter(4)), URIError);
      const unread = await post("answered", {}, 2e6);
      await unread.body.cancel();
      fill(filler);
      for (const restarts of [false, true]) {
        if (restarts) await server.crash();
        await assertNoRoom(post("half"), 503);
        await assertNoRoom(post("new", { resumeKey: undefined }), 503);
      }
      const stored = await post("answered", {}, 2e6);
      const reader = stored.body.getReader();
      const { value } = await reader.read();
      assertBytes(value, answerTo(BODY, 2e6).subarray(0, value.length));
      await reader.cancel();

      free();
      let sent = 0;
      const counting = (url, init) => {
        sent += init.body?.length ?? 0;
        return fetch(url, init);
      };
      const resumed = await post("half", { fetch: counting });
      assertBytes(await resumed.bytes(), answerTo(BODY, 10));
      assertEquals(sent, BODY.length - 4 * PACKET_SIZE);
      const again = await post("answered", {}, 2e6);
      assertBytes(await again.bytes(), answerTo(BODY, 2e6));
      assertEquals(["half", "answered", "new"].map(server.runs), [1, 1, 0]);
    }));

  Deno.test(`a client waits while the disk is out of ${kind}`, () =>
    onSmallDisk(async ({ server, post, fill, free }) => {
      let refusals = 0;
      const response = await post("patient", {
        retries: undefined,
        onProgress({ phase, packets }) {
          if (phase === "upload" && packets === 3) fill(filler);
        },
        async fetch(url, init) {
          const reply = await fetch(url, init);
          if (reply.status === 503 && ++refusals === 2) free();
          return reply;
        },
      });
      assertBytes(await response.bytes(), answerTo(BODY, 10));
      assertEquals([refusals, server.runs("patient")], [2, 1]);
    }));

  Deno.test(`a run that was cut off is remembered on a disk out of ${kind}`, () =>
    onSmallDisk(async ({ server, post, fill, free }) => {
      const cutOff = post("slow", {
        headers: { "body-name": "slow", wait: 60_000 },
      })
        .catch((error) => error);
      await eventually(() => server.digests("slow").length > 0);
      // The packets are removed behind the handler's back.
      await sleep(100);
      fill(filler);
      await server.crash();
      assert(await cutOff instanceof SplitError);
      free();
      await server.crash();
      await assertRejects(() => post("slow"), SplitError, "stopped before");
      assertEquals(server.runs("slow"), 1);
    }));
}

Deno.test("an answer that fills the disk gives 507, frees its room, and is not run again", () =>
  onSmallDisk(async ({ server, post }) => {
    await assertNoRoom(post("large", {}, 20e6), 507);
    await server.crash();
    await assertNoRoom(post("large", {}, 20e6), 507);
    const next = await post("next", {}, 4e6);
    assertBytes(await next.bytes(), answerTo(BODY, 4e6));
    assertEquals(server.runs("large"), 1);
  }));
