import { assertEquals, assertMatch } from "@std/assert";
import { testWith } from "../support/harness.js";
import { inProject, startServer, succeed } from "../support/process.js";

const example = (name) => ["run", "--allow-net", inProject(`examples/${name}`)];

testWith("net", "run", "read")(
  "the batch examples talk to each other",
  async () => {
    await using server = await startServer([
      ...example("batch_server.ts"),
      "0",
    ]);
    const url = `${server.url}/batch`;
    const { stdout } = await succeed(Deno.execPath(), [
      ...example("batch_client.ts"),
      url,
    ]);
    assertEquals(stdout, "1 200 Hello\n2 200 QUIET\n3 404 No such page\n");

    const refusal = await fetch(url, {
      method: "POST",
      headers: { "content-type": "multipart/mixed; boundary=b" },
      body: "--b\r\nContent-Type: application/http\r\n\r\nwhat?\r\n--b--",
    });
    assertEquals(refusal.status, 400);
    assertMatch(await refusal.text(), /in part 1\)/);
  },
);
