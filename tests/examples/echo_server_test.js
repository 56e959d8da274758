import { assertEquals, assertMatch } from "@std/assert";
import { splitFetch } from "../../mod.ts";
import { assertBytes, randomBytes } from "../support/bytes.js";
import { inProject, run, startServer } from "../support/process.js";
import { testWith } from "../support/harness.js";

const test = testWith("net", "run");
const ECHO = ["run", "--allow-net", inProject("examples/echo_server.ts")];

test("the echo server returns a body of several packets", async () => {
  await using server = await startServer([...ECHO, "--port", "0"]);
  const body = randomBytes(2_500_000);
  const response = await splitFetch(server.url, { method: "POST", body });
  assertBytes(await response.bytes(), body);
  await server.printed(/curl -d/);
});

test("the echo server explains a bad flag", async () => {
  for (const flags of [["--port", "x"], ["--packet-size=0"], ["--prot"]]) {
    const { code, stderr } = await run(Deno.execPath(), [...ECHO, ...flags]);
    assertEquals(code, 2);
    assertMatch(stderr, /--p.*\nUsage/);
  }
});
