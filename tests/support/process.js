import { assertEquals } from "@std/assert";
import { fileURLToPath } from "node:url";
import { text } from "./bytes.js";
import { eventually } from "./harness.js";

/** The path of a file in the project. */
export const inProject = (path) =>
  fileURLToPath(new URL(`../../${path}`, import.meta.url));

/** Runs a program to its end. */
export async function run(program, args, { input, env, ...options } = {}) {
  const child = new Deno.Command(program, {
    args,
    stdin: input === undefined ? "null" : "piped",
    stdout: "piped",
    stderr: "piped",
    env: { NO_COLOR: "1", ...env },
    signal: AbortSignal.timeout(240_000),
    ...options,
  }).spawn();
  // A program may exit without reading its input.
  if (input !== undefined) {
    new Blob([input]).stream().pipeTo(child.stdin).catch(() => {});
  }
  const { code, stdout, stderr } = await child.output();
  return { code, bytes: stdout, stdout: text(stdout), stderr: text(stderr) };
}

/** Like `run`, but the program must succeed. */
export async function succeed(program, args, options) {
  const result = await run(program, args, options);
  assertEquals(result.code, 0, `${program} failed: ${result.stderr}`);
  return result;
}

/** Starts a program, and ends it when disposed. */
export function start(program, args, { env, ...options } = {}) {
  const child = new Deno.Command(program, {
    args,
    stdin: "null",
    stdout: "piped",
    stderr: "piped",
    env: { NO_COLOR: "1", ...env },
    ...options,
  }).spawn();
  let output = "";
  let exited = false;
  const drained = [child.stdout, child.stderr].map(async (stream) => {
    for await (const chunk of stream) output += text(chunk);
  });
  const status = child.status.finally(() => exited = true);
  const process = {
    pid: child.pid,
    status: Promise.all(drained).then(() => status),
    output: () => output,
    /** Waits until the program has printed a match of `pattern`. */
    async printed(pattern) {
      await eventually(() => pattern.test(output) || exited, 60_000);
      if (exited) await process.status;
      if (!pattern.test(output)) throw new Error(`${program} said: ${output}`);
      return output.match(pattern);
    },
    /** Waits until the program accepts connections on `port`. */
    listening: (port) =>
      eventually(async () => {
        if (exited) throw new Error(`${program} exited: ${output}`);
        const socket = await Deno.connect({ hostname: "127.0.0.1", port })
          .catch(() => undefined);
        socket?.close();
        return socket;
      }, 60_000),
    kill(signal = "SIGTERM") {
      try {
        child.kill(signal);
      } catch {
        // It has exited by itself.
      }
      return status;
    },
    [Symbol.asyncDispose]: () => process.kill(),
  };
  return process;
}

/** Starts a script that prints the URL it serves. */
export async function startServer(args, options) {
  const process = start(Deno.execPath(), args, options);
  const [url] = await process.printed(/http:\/\/127\.0\.0\.1:\d+/);
  return Object.assign(process, { url });
}

/** A temporary folder that is removed when disposed. */
export function tempDir(parent) {
  const root = Deno.makeTempDirSync({ dir: parent, prefix: "piecewise-" });
  return {
    root,
    path: (name) => `${root}/${name}`,
    list: (folder = "") =>
      [...Deno.readDirSync(`${root}/${folder}`)].map(({ name }) => name).sort(),
    [Symbol.dispose]: () => Deno.removeSync(root, { recursive: true }),
  };
}
