// Each way to install, in an empty folder: a split round trip, and a saved
// multi-range response.
import { assertEquals } from "@std/assert";
import { assertBytes, randomBytes } from "../support/bytes.js";
import { pack } from "../support/pack.js";
import { inProject, succeed, tempDir } from "../support/process.js";
import { fileServer, patched } from "../support/ranges.js";
import { splitServer } from "../support/split.js";

const DENO = Deno.execPath();

/** `use` gets a function that runs programs in the folder, and must leave `saved`. */
const installTest = (name, use) =>
  Deno.test(name, async () => {
    using dir = tempDir();
    using echo = splitServer();
    using files = fileServer();
    const exec = (program, args, options) =>
      succeed(program, args, { cwd: dir.root, ...options });
    await use(exec, dir, [echo.url, files.url]);
    const ranges = [[0, 9], [500, 599]];
    assertEquals([echo.runs > 0, files.log.at(-1).asked], [true, ranges]);
    const expected = patched(new Uint8Array(600), files.content, ranges);
    assertBytes(await Deno.readFile(dir.path("saved")), expected);
  });

/** Clones the working tree, so that what is not yet committed is tested too. */
async function clone(exec) {
  using origin = tempDir();
  const git = (...args) =>
    exec("git", [
      `--git-dir=${origin.root}`,
      `--work-tree=${inProject("")}`,
      ...args,
    ]);
  await git("init", "--quiet");
  await git("add", "--all");
  await git(
    "-c",
    "user.name=CI",
    "-c",
    "user.email=ci@invalid",
    "commit",
    "-m",
    "Snapshot",
  );
  await exec("git", ["clone", `file://${origin.root}`, "piecewise"]);
}

async function runProgram(
  exec,
  dir,
  [runtime, ...args],
  specifier = "@piecewise/http",
) {
  const program = await Deno.readTextFile(
    inProject("tests/install/user_program.js"),
  );
  await Deno.writeTextFile(
    dir.path("main.mjs"),
    program.replace("@piecewise/http", specifier),
  );
  assertEquals((await exec(runtime, args)).stdout, "2\nZ\në\n");
}

async function installTarball(exec, dir) {
  await Deno.writeTextFile(dir.path("package.json"), '{ "type": "module" }');
  await exec("npm", ["install", "--no-audit", "--no-fund", await pack(dir)]);
}

installTest("from a clone, by importing mod.ts", async (exec, dir, urls) => {
  await clone(exec);
  await runProgram(
    exec,
    dir,
    [DENO, "run", "-A", "main.mjs", ...urls],
    "./piecewise/mod.ts",
  );
});

installTest(
  "from a clone, by deno install",
  async (exec, dir, [echo, file]) => {
    await clone(exec);
    await exec(DENO, [
      ...[
        "install",
        "-g",
        "-A",
        "--root",
        dir.root,
      ],
      ...["-n", "piecewise", "piecewise/src/cli/mod.ts"],
    ]);
    const env = {
      PATH: `${DENO.replace(/[^/]*$/, "")}:${Deno.env.get("PATH")}`,
    };
    const piecewise = (args, input) =>
      exec(dir.path("bin/piecewise"), args, { env, input });
    const input = randomBytes(3_000_000);
    assertBytes((await piecewise(["send", echo], input)).bytes, input);
    await piecewise(["get", file, "--range", "0-9,500-599", "-o", "saved"]);
  },
);

installTest("from the tarball, under Deno", async (exec, dir, urls) => {
  await installTarball(exec, dir);
  await runProgram(exec, dir, [DENO, "run", "-A", "main.mjs", ...urls]);
  await Deno.writeTextFile(
    dir.path("typed.ts"),
    `import { Message } from "@piecewise/http/message";
    import { RedisStore } from "@piecewise/http/redis";
    // @ts-expect-error: only a package without types would allow this.
    new Message().parts().length.nothing;
    await new RedisStore({ url: "redis://127.0.0.1" }).close();`,
  );
  await exec(DENO, ["run", "--check", "-A", "typed.ts"]);
});

installTest("from the tarball, under Node", async (exec, dir, urls) => {
  await installTarball(exec, dir);
  await runProgram(exec, dir, ["node", "main.mjs", ...urls]);
});

Deno.test("a publish lists only what users need", async () => {
  const args = ["publish", "--dry-run", "--allow-dirty"];
  const { stderr } = await succeed(DENO, args, { cwd: inProject("") });
  const others = [...stderr.matchAll(/file:\/\/(\S+) \(/g)]
    .map(([, path]) => decodeURI(path).slice(inProject("").length))
    .filter((path) => !/^src\/.*(?<!_test)\.(ts|luau)$/.test(path));
  assertEquals(others, [
    "LICENSE",
    "README.md",
    "SECURITY.md",
    "deno.json",
    "mod.ts",
  ]);
});
