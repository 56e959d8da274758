import { assertEquals, assertMatch } from "@std/assert";
import { assertFails, cliTest as test, piecewise } from "../support/cli.js";
import { inProject } from "../support/process.js";

test("--version is the package's, and each --help has an example", async () => {
  const { version } = JSON.parse(
    await Deno.readTextFile(inProject("deno.json")),
  );
  assertEquals(
    (await piecewise(["--version"])).stdout,
    `piecewise ${version}\n`,
  );
  for (
    const command of [[], ["serve"], ["get"], ["index"], ["send"], ["parts"]]
  ) {
    const { code, stdout } = await piecewise([...command, "--help"]);
    assertMatch(
      stdout,
      RegExp(`^Usage: [^]*Example:\\n  piecewise ${command}`),
    );
    assertEquals(code, 0);
  }
});

test("a wrong command line exits with 2, and names the fault", async () => {
  const url = "http://127.0.0.1:1/";
  for (
    const [line, words] of [
      ["", "No command"],
      ["constructor", "Unknown command"],
      ["get", "URL is missing"],
      ["get example", "http://"],
      [`get ${url} extra`, "Operand 2"],
      ["index", "FILE is missing"],
      ["parts a extra", '"extra"'],
      [`get ${url} --conections 2`, "--conections"],
      [`get ${url} --__proto__ 2`, "--__proto__"],
      [`get ${url} -o`, "--output needs a value"],
      [`get ${url} ${url} -o file`, "must be a folder"],
      [`get ${url} -fsSLk`, "--cacert FILE"],
      [`get ${url} -c -1`, "--connections"],
      [`get ${url} --range 9-3`, "--range"],
      [`get ${url} --range -0`, "--range"],
      [`get ${url} --checksum sha256:12`, "--checksum"],
      [`get ${url} -H secret`, "--header"],
      [`send ${url} --packet-size 1XB`, "--packet-size"],
      [`send ${url} --packet-size 0`, "--packet-size"],
      [`send ${url} -XGET file`, "takes no FILE"],
      ["serve", "--upstream or --dir"],
      [`serve --dir . --upstream ${url}`, "--upstream or --dir"],
      ["serve --dir . --port 70000", "--port"],
      ["serve --dir . --idle-timeout soon", "--idle-timeout"],
      ["serve --dir . --redis localhost", "--redis"],
      ["serve --dir . --max-owner-bytes 1MB", "--owner"],
    ]
  ) assertFails(await piecewise(line.split(" ").filter(Boolean)), 2, words);
});
