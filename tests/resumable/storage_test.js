// Uploads on FileStore, across restarts and releases.
import { assertEquals, assertMatch } from "@std/assert";
import { FileStore } from "../../mod.ts";
import { testWith } from "../support/harness.js";
import { inProject, tempDir } from "../support/process.js";
import {
  assertReply,
  assertThanked,
  client,
  draft,
  TUS,
  uploadServer,
} from "../support/resumable.js";

const test = testWith("net", "read", "write");

/** Runs `use` against a server on the folder, and then stops it. */
async function withServer(dir, use, options) {
  await using store = new FileStore({ dir: dir.root });
  using server = uploadServer({ store, ...options });
  return await use(server);
}

/** Fills the folder with uploads of format 1, and gives a client for each. */
function unpackFixture(dir, fixture, edit = (content) => content) {
  const { urls, files } = JSON.parse(
    Deno.readTextFileSync(inProject(`tests/resumable/${fixture}.json`)),
  );
  for (const [name, content] of Object.entries(files)) {
    Deno.mkdirSync(dir.path(name.replace(/[^/]*$/, "")), { recursive: true });
    Deno.writeTextFileSync(dir.path(name), edit(content));
  }
  return (name, server, protocol = TUS) =>
    client(protocol, urls[name]).at(server);
}

test("a restart between the last byte and the run loses nothing", async () => {
  for (const protocol of [TUS, draft(6), draft(8)]) {
    using dir = tempDir();
    const upload = await withServer(dir, async (server) => {
      const upload = await server.speak(protocol).start(2);
      server.store.seal = () => Promise.reject(new Error("Stopped"));
      assertReply(await upload.finish(0, "ab"), 503);
      assertEquals(server.seen, []);
      return upload;
    });
    for (const expected of [["ab"], []]) {
      await withServer(dir, async (server) => {
        assertEquals(await upload.at(server).offset(), 2);
        assertEquals(server.bodies(), expected);
      });
    }
  }
});

test("uploads of format 1 open whole", async () => {
  using dir = tempDir();
  const find = unpackFixture(dir, "uploads_v1");
  await withServer(dir, async (server) => {
    const metadata = "filename YS50eHQ=";
    const states = {
      begun: [3, 6, metadata],
      deferred: [1, 2],
      answered: [2, 2, metadata],
      failed: [1, 2],
    };
    for (const [name, [offset, length, metadata]] of Object.entries(states)) {
      assertReply(await find(name, server).head(), 200, {
        "upload-offset": offset,
        "upload-length": length,
        "upload-metadata": metadata,
      });
    }
    assertReply(await find("answered", server).call("GET"), 200, {
      text: "Thanks",
      "x-id": 7,
    });
    assertReply(await find("failed", server).answer(), 422, { text: "No" });
    assertThanked(await find("begun", server).finish(3, "def"), TUS);
    assertReply(await find("marked", server, draft(8)).head(), 204, {
      "upload-complete": "?1",
    });
    assertEquals(server.bodies(), ["abcdef", "whole"]);
    const [{ url, headers }] = server.seen;
    assertEquals([url, headers["content-disposition"]], [
      "http://127.0.0.1/files?album=1",
      'attachment; filename="a.txt"',
    ]);
  });
});

test("the optional fields of format 1 keep their meaning", async () => {
  using dir = tempDir();
  const find = unpackFixture(dir, "uploads_v1_optional");
  // These approvals name no wrapper, so each upload is screened again.
  let asked = 0;
  const beforeUpload = () => void asked++;
  await withServer(dir, async (server) => {
    const ended = [
      ["saved", 2, 303],
      ["unread", 1, 303],
      ["savedReceipt", 2, 410],
      ["unreadReceipt", 1, 410],
    ];
    for (const [name, offset, status] of ended) {
      assertEquals(await find(name, server).offset(), offset, name);
      assertReply(await find(name, server).answer(), status);
    }
    for (const name of ["approved", "deferred", "kept"]) {
      const upload = find(name, server);
      assertEquals(await upload.offset(), 1, name);
      assertThanked(await upload.finish(1, "b", { "upload-length": 2 }), TUS);
    }
    assertEquals([server.bodies(), asked], [["ab", "ab", "ab"], 3]);
  }, { beforeUpload, rerunOn: [503] });
});

test("an upload of a later format is refused, and kept", async () => {
  using dir = tempDir();
  const find = unpackFixture(
    dir,
    "uploads_v1",
    (content) => content.replace('\\"version\\":1', '\\"version\\":2'),
  );
  await withServer(dir, async (server) => {
    assertReply(await find("begun", server).finish(3, "def"), 503);
    assertMatch(server.errors[0].message, /format 2/);
    assertEquals((await server.store.usage()).transfers, 5);
  });
});

test("a run that a restart cut off is neither repeated nor told as done or lost", async () => {
  for (
    const [protocol, status] of [[TUS, 423], [draft(6), 423], [draft(8), 500]]
  ) {
    using dir = tempDir();
    const store = new FileStore({ dir: dir.root });
    using dying = uploadServer({
      store,
      answer: () => store.close().then(() => new Response("lost")),
    });
    const upload = await dying.speak(protocol).start(2);
    assertReply(await upload.finish(0, "ab"), 500);
    await withServer(dir, async (server) => {
      assertReply(await upload.at(server).head(), status);
      assertReply(await upload.at(server).finish(0, "ab"), 500);
      assertEquals(server.seen, []);
    });
  }
});
