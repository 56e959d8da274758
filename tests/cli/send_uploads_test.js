// `piecewise send` with a server that has `beforeUpload` or `rerunOn`.
import { assert, assertEquals, assertStringIncludes } from "@std/assert";
import { cliTest as test, piecewise } from "../support/cli.js";
import { tempDir } from "../support/process.js";
import { echo, splitServer } from "../support/split.js";

const CONTENT = "0123456789".repeat(500);

function folderWithFile() {
  const dir = tempDir();
  Deno.writeTextFileSync(dir.path("file"), CONTENT);
  const options = { cwd: dir.root, env: { XDG_STATE_HOME: dir.path("state") } };
  return Object.assign(dir, {
    send: ({ url }) =>
      piecewise(
        ["send", url, "file", "--packet-size=1000", "--retries=0"],
        options,
      ),
    bookmarks: () => dir.list("state/piecewise/sends").length,
  });
}

test("a refused send leaves no bookmark, and promises no resuming", async () => {
  using dir = folderWithFile();
  const hooks = [
    [() => new Response("Not yours", { status: 403 }), "Not yours", "403"],
    [() => Promise.reject(new Error()), "", "could not check"],
  ];
  for (const [beforeUpload, output, message] of hooks) {
    using server = splitServer(echo, { beforeUpload });
    const { code, stdout, stderr } = await dir.send(server);
    assertEquals([code, stdout, dir.bookmarks()], [1, output, 0]);
    assertStringIncludes(stderr, message);
    assert(!/again/.test(stderr), stderr);
  }
});

test("a second send runs a kept request again", async () => {
  using dir = folderWithFile();
  using server = splitServer(
    (request) =>
      server.runs > 1 ? echo(request) : new Response("Busy", { status: 503 }),
    { rerunOn: [503] },
  );
  const first = await dir.send(server);
  assertEquals([first.code, first.stdout, dir.bookmarks()], [1, "Busy", 1]);
  assertStringIncludes(first.stderr, "keeps the request");
  const second = await dir.send(server);
  assertEquals([second.code, second.stdout, dir.bookmarks()], [0, CONTENT, 0]);
  assertStringIncludes(second.stderr, "Resuming");
  assert(await server.isEmpty());
});
