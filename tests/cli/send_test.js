import { assert, assertEquals, assertMatch } from "@std/assert";
import { assertBytes, randomBytes } from "../support/bytes.js";
import {
  assertFails,
  cliTest as test,
  piecewise,
  startPiecewise,
} from "../support/cli.js";
import { eventually } from "../support/harness.js";
import { serve } from "../support/net.js";
import { tempDir } from "../support/process.js";
import { splitServer } from "../support/split.js";

test("send echoes a file or standard input", async () => {
  using dir = tempDir();
  using state = tempDir();
  const env = { XDG_STATE_HOME: state.root };
  using server = splitServer(undefined, { maxPackets: 5 });
  const [input, path] = [randomBytes(5 * 65_536), dir.path("007")];
  await Deno.writeFile(path, input);
  const send = (args, options) =>
    piecewise(["send", server.url, ...args], {
      cwd: dir.root,
      env,
      ...options,
    });
  assertBytes((await send(["007", "--packet-size", "64KiB"])).bytes, input);
  assertBytes((await send([], { input })).bytes, input);
  assertBytes((await send(["-", "-o", "-"], { input })).bytes, input);
  assertEquals((await send([path, "-o", path])).stdout, "");
  assertFails(
    await send([path, "--packet-size=64kB", "-o", path]),
    1,
    "maxPackets",
  );
  assertBytes(await Deno.readFile(path), input);

  assertFails(await send(["none", "-o", "out"]), 1, "none");
  assertFails(await send([path, "-o", "no/out"]), 1, "no/out");
  assertEquals([server.runs, dir.list()], [4, ["007"]]);
});

test("send takes a method and headers, and prints a failure's answer", async () => {
  using server = splitServer(({ method, headers }) =>
    new Response(`${method} ${headers.get("x-a")}`, {
      status: 404,
      headers: { "x-b": "c" },
    })
  );
  const result = await piecewise([
    "send",
    server.url,
    "-i",
    "-Xput",
    "-H",
    "X-A: 1:2",
    "-H",
    "X-A:3",
  ]);
  assertMatch(
    result.stdout,
    /^HTTP\/1.1 404 Not Found\r\n[^]*x-b: c\r\n\r\nPUT 1:2, 3$/,
  );
  assertFails(result, 1, "404");
});

test("a peer's control characters do not reach the error line", async () => {
  const message = "a\x1b[2J\n\x9b%cb";
  using server = serve(() =>
    Response.json({ status: "error", message }, { status: 400 })
  );
  assertFails(
    await piecewise(["send", server.url]),
    1,
    "a\\u001b[2J\\u000a\\u009b%cb",
  );
});

test("Ctrl-C releases the transfer", async () => {
  using server = splitServer(() => new Promise(() => {}));
  await using sender = startPiecewise(["send", server.url]);
  await eventually(() => server.runs === 1);
  assertEquals((await sender.kill("SIGINT")).code, 1);
  assert(await server.isEmpty());
});
