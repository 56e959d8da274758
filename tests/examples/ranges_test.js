import { assertEquals, assertStringIncludes } from "@std/assert";
import { assertBytes } from "../support/bytes.js";
import { testWith } from "../support/harness.js";
import { inProject, succeed, tempDir } from "../support/process.js";
import { fileServer } from "../support/ranges.js";

testWith("net", "run", "read", "write")(
  "the range examples download and repair a file",
  async () => {
    using dir = tempDir();
    using server = fileServer();
    const example = async (name, ...args) => {
      const script = ["run", "-NRW", inProject(`examples/${name}.ts`)];
      return (await succeed(Deno.execPath(), [
        ...script,
        server.url,
        dir.path("f"),
        ...args,
      ])).stdout;
    };
    assertStringIncludes(await example("resume_download"), "has 1000000 bytes");
    await Deno.writeFile(
      dir.path("f"),
      server.content.slice().fill(0, 0, 10).fill(0, 500, 600),
    );
    assertEquals(
      await example("patch_ranges", "500-599,0-9"),
      "Patched 0-9,500-599\n",
    );
    assertBytes(await Deno.readFile(dir.path("f")), server.content);
  },
);
