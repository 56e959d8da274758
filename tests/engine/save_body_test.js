import { assert, assertEquals, assertRejects } from "@std/assert";
import { saveBody } from "../../mod.ts";
import { assertBytes, cut, randomBytes } from "../support/bytes.js";
import { testWith } from "../support/harness.js";
import { tempDir } from "../support/process.js";
import { post, splitServer } from "../support/split.js";

const test = testWith("net", "read", "write");
const BODY = randomBytes(100_000);
const requestOf = (body, init) =>
  new Request("http://127.0.0.1/", { method: "PUT", body, ...init });

test("saveBody saves any body as an ordinary new file", async () => {
  using dir = tempDir();
  Deno.writeTextFileSync(dir.path("plain"), "");
  const target = dir.path("n".repeat(255));
  for (
    const path of [target, new URL(`file://${target}`), `file://${target}`]
  ) {
    Deno.writeTextFileSync(target, "old", { mode: 0o600 });
    const request = requestOf(ReadableStream.from(cut(BODY, 30_000)));
    await saveBody(request, path);
    assertBytes(Deno.readFileSync(target), BODY);
    assertEquals(
      Deno.statSync(target).mode,
      Deno.statSync(dir.path("plain")).mode,
    );
    assert(request.bodyUsed);
    await assertRejects(() => saveBody(request, path), TypeError, "been read");
  }
  await saveBody(requestOf(null), target);
  assertEquals([Deno.statSync(target).size, dir.list().length], [0, 2]);
});

test("saveBody leaves the folder as it was after any failure", async () => {
  using dir = tempDir();
  Deno.writeTextFileSync(dir.path("file"), "old");
  Deno.mkdirSync(dir.path("folder"));
  async function* failing() {
    yield BODY;
    throw new Error("lost");
  }
  for (
    const [request, name, message] of [
      [requestOf(ReadableStream.from(failing())), "file", "lost"],
      [requestOf(ReadableStream.from(["text"])), "file", "must give bytes"],
      [requestOf("a", { headers: { "content-length": 2 } }), "file", "broke"],
      [requestOf("a", { signal: AbortSignal.abort() }), "file", "broke"],
      [requestOf("a"), "folder", "is a folder"],
      [requestOf("a"), "new/", "file's path"],
    ]
  ) {
    await assertRejects(
      () => saveBody(request, dir.path(name)),
      Error,
      message,
    );
    assertEquals(dir.list().sort(), ["file", "folder"]);
    assertEquals(Deno.readTextFileSync(dir.path("file")), "old");
  }
});

test("saveBody can be tried again after a wrong path", async () => {
  using dir = tempDir();
  using server = splitServer(async (request) => {
    await assertRejects(() => saveBody(request, dir.path("missing/file")));
    await assertRejects(() => saveBody(request, dir.root));
    await saveBody(request, dir.path("file"));
    return new Response("saved");
  });
  const response = await post(server, BODY, { packetSize: 30_000 });
  assertEquals(await response.text(), "saved");
  assertBytes(Deno.readFileSync(dir.path("file")), BODY);
});
