import { assert, assertEquals, assertMatch } from "@std/assert";
import { splitFetch, withSplitRequests } from "../../mod.ts";
import { assertBytes, randomBytes } from "../support/bytes.js";
import {
  assertFails,
  cliArgs,
  cliTest as test,
  piecewise,
  startPiecewise,
} from "../support/cli.js";
import { eventually } from "../support/harness.js";
import { serve } from "../support/net.js";
import { inProject, run, tempDir } from "../support/process.js";

const SENDS = "state/piecewise/sends";

/** A file of 20 packets, and an echo server whose `guard` may answer in its place. */
function setUp(bytes = randomBytes(20_000)) {
  const dir = tempDir();
  Deno.writeFileSync(dir.path("file"), bytes);
  const options = { cwd: dir.root, env: { XDG_STATE_HOME: dir.path("state") } };
  const split = withSplitRequests(({ body }) => {
    if (++it.runs === it.failingRun) throw new Error("Out of luck");
    return new Response(body);
  }, { onError() {} });
  const server = serve(async (request) => {
    const query = new URL(request.url).searchParams;
    const index = request.method === "POST" ? Number(query.get("packet")) : -1;
    const reply = await it.guard?.(index, request);
    if (!reply && index >= 0) it.packets++;
    return reply ?? split(request);
  });
  const args = (rest) => ["send", server.url, "--packet-size=1000", ...rest];
  const it = {
    bytes,
    dir,
    options,
    url: server.url,
    runs: 0,
    packets: 0,
    send: (...rest) => piecewise(args(rest), options),
    kept: () => dir.list(SENDS).map((name) => dir.path(`${SENDS}/${name}`)),
    /** Starts a send, and holds it once the server has half. */
    async stall(...rest) {
      let isHeld = false;
      it.guard = (index) =>
        index < 10 ? undefined : new Promise(() => isHeld = true);
      const sender = startPiecewise(args(rest), options);
      await eventually(() => isHeld && it.packets >= 10, 60_000);
      [it.guard, it.packets] = [undefined, 0];
      return sender;
    },
    /** Sends half, and fails. */
    async fail(...rest) {
      it.guard = (index) =>
        index < 10 ? undefined : new Response(null, { status: 502 });
      const result = await it.send("--retries=0", ...rest);
      [it.guard, it.packets] = [undefined, 0];
      return result;
    },
    [Symbol.dispose]: () => [server, dir].map((it) => it[Symbol.dispose]()),
  };
  return it;
}

test("after Ctrl-C the same command sends the rest, and then forgets", async () => {
  using it = setUp();
  await using sender = await it.stall("file");
  const [path] = it.kept();
  assertEquals(Deno.statSync(path).mode & 0o777, 0o600);
  assertEquals(Deno.statSync(it.dir.path(SENDS)).mode & 0o777, 0o700);
  await sender.kill("SIGINT");
  assertEquals((await sender.status).code, 1);
  assertMatch(sender.output(), /Interrupted. Run the same command again/);

  it.guard = () => new Response(null, { status: 401 });
  assertFails(await it.send("file"), 1, "401");
  it.guard = undefined;
  const { bytes, stderr } = await it.send("./file");
  assertBytes(bytes, it.bytes);
  assertMatch(stderr, /Resuming/);
  assert(it.packets < 20, `${it.packets} packets`);
  assertEquals([it.runs, it.kept()], [1, []]);
});

test("a form resumes after kill -9, and a twin does not spoil it", async () => {
  using it = setUp();
  await using sender = await it.stall("-Ff=@file");
  const [path] = it.kept();
  const saved = Deno.readTextFileSync(path);
  const twin = await it.send("-Ff=@file");
  assertMatch(twin.stderr, /cannot be resumed: the same send is running/);
  assertEquals([twin.code, Deno.readTextFileSync(path)], [0, saved]);
  await sender.kill("SIGKILL");

  it.packets = 0;
  const { bytes, stderr } = await it.send("-qFf=@file");
  const type = `multipart/form-data; boundary=${JSON.parse(saved).boundary}`;
  const form = await new Response(bytes, { headers: { "content-type": type } })
    .formData();
  assertBytes(await form.get("f").bytes(), it.bytes);
  assert(it.packets < 20, `${it.packets} packets`);
  assertEquals([stderr, it.runs], ["", 2]);
});

test("an answer that could not be written is fetched again, not run again", async () => {
  using it = setUp();
  assertFails(await it.send("file", "-o", "/dev/full"), 1, "again to resume");
  it.packets = 0;
  assertBytes((await it.send("file")).bytes, it.bytes);
  assertEquals([it.runs, it.packets], [1, 0]);
});

test("other headers, or --restart, make a new send", async () => {
  using it = setUp();
  assertFails(await it.fail("file"), 1, "again to resume");
  for (const [flag, left] of [["-HX-Name: b", 1], ["--restart", 0]]) {
    const { bytes, stderr } = await it.send("file", flag);
    assertBytes(bytes, it.bytes);
    assertEquals([stderr, it.kept().length], ["", left]);
  }
});

test("a version 1 file opens, a later one is spared, and stale ones go", async () => {
  using it = setUp();
  await it.fail("file");
  const [path] = it.kept();
  const [stale, foreign] = [`${"0".repeat(64)}.json`, "notes.json"]
    .map((name) => it.dir.path(`${SENDS}/${name}`));
  for (const old of [stale, foreign]) {
    Deno.writeTextFileSync(old, "{}");
    Deno.utimeSync(old, 0, 0);
  }
  Deno.writeTextFileSync(path, '{"version":2}');
  assertMatch((await it.send("file")).stderr, /from a later release/);
  assertEquals(it.kept(), [path, foreign]);

  Deno.copyFileSync(inProject("tests/cli/send_v1.json"), path);
  const resumeKey = JSON.parse(Deno.readTextFileSync(path)).key;
  const init = { method: "POST", body: it.bytes, resumeKey };
  await (await splitFetch(it.url, init)).body.cancel();
  assertBytes((await it.send("file")).bytes, it.bytes);
  assertEquals([it.runs, it.kept()], [2, [foreign]]);
});

test("without a place to remember, the send goes on and says so", async () => {
  using it = setUp();
  Deno.writeTextFileSync(it.dir.path("state"), "not a folder");
  const denied = cliArgs("send", it.url, "file").toSpliced(
    1,
    0,
    "--deny-write",
  );
  for (
    const { code, bytes, stderr } of await Promise.all([
      it.send("file"),
      run(Deno.execPath(), denied, it.options),
    ])
  ) {
    assertBytes(bytes, it.bytes);
    assertFails({ code, stderr }, 0, "This send cannot be resumed");
  }
});

for (
  const [how, change, packetSize] of [
    ["shrinks", (path) => Deno.truncateSync(path, 15_000_000), "1MB"],
    [
      "changes",
      (path) => Deno.writeFileSync(path, new Uint8Array(60_000_000)),
      "17MB",
    ],
  ]
) {
  test(`a file that ${how} while it is sent is an error`, async () => {
    using it = setUp(new Uint8Array(60_000_000).fill(255));
    it.guard = (index) => void (index === 0 && change(it.dir.path("file")));
    const result = await it.send("file", "--packet-size", packetSize);
    assertFails(result, 1, "file changed while it was being sent");
    assertEquals(it.runs, 0);
  });
}

test("a handler that failed is run again only on request", async () => {
  using it = setUp();
  it.failingRun = 1;
  for (const _ of [1, 2]) {
    assertFails(await it.send("file"), 1, "handler again, add --restart");
  }
  assertEquals(it.runs, 1);
  assertBytes((await it.send("file", "--restart")).bytes, it.bytes);
});
