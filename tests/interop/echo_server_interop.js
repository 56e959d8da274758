// The echo example under a large load. tests/examples has its quick tests.
import { splitFetch } from "../../mod.ts";
import { assertBytes, randomBytes } from "../support/bytes.js";
import { inProject, startServer } from "../support/process.js";

Deno.test("the echo server returns 50 MB sent in 1 MB packets", async () => {
  const script = inProject("examples/echo_server.ts");
  await using server = await startServer(["run", "-N", script, "--port", "0"]);
  const body = randomBytes(50_000_000);
  const response = await splitFetch(server.url, { method: "POST", body });
  assertBytes(await response.bytes(), body);
});
