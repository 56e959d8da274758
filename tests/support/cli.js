import { assertEquals, assertMatch, assertStringIncludes } from "@std/assert";
import { testWith } from "./harness.js";
import { inProject, run, start, startServer } from "./process.js";

export const cliTest = testWith("net", "run", "read", "write");

/** The arguments with which Deno runs the command. */
export const cliArgs = (...args) => [
  ...["run", "--allow-all", "--quiet"],
  inProject("src/cli/mod.ts"),
  ...args.map(String),
];

export const piecewise = (args, options) =>
  run(Deno.execPath(), cliArgs(...args), options);
export const startPiecewise = (args, options) =>
  start(Deno.execPath(), cliArgs(...args), options);

export async function startServe(...args) {
  const server = await startServer(cliArgs("serve", "--port", 0, ...args));
  return Object.assign(server, { port: Number(new URL(server.url).port) });
}

/** Asserts an exit code, and one clean line on standard error that has `words`. */
export function assertFails({ code, stderr }, expected, words) {
  assertStringIncludes(stderr, words);
  assertMatch(stderr, /^piecewise: \P{Cc}+\n$/u);
  assertEquals(code, expected, stderr);
}
