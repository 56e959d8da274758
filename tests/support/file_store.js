// Drives file_store_server.js.
import { createHash } from "node:crypto";
import { randomBytes } from "./bytes.js";
import { inProject, startServer } from "./process.js";

/** The arguments with which Deno runs a script of this folder. */
export const supportScript = (name, ...args) => [
  ...["run", "--allow-all", "--unstable-no-legacy-abort"],
  inProject(`tests/support/${name}`),
  ...args.map(String),
];

export const digestOf = (bytes) =>
  createHash("sha256").update(bytes).digest("hex");

/** What the server answers to `body`. */
export const answerTo = (body, size) =>
  randomBytes(size, parseInt(digestOf(body).slice(0, 7), 16));

/** A server process that keeps its address over `crash`. */
export async function crashingServer(folder, logPath) {
  Deno.writeTextFileSync(logPath, "");
  const launch = (port) =>
    startServer(supportScript("file_store_server.js", folder, port, logPath));
  let process = await launch(0);
  const { url } = process;
  const entries = (name) =>
    Deno.readTextFileSync(logPath).split("\n").slice(0, -1)
      .map((line) => JSON.parse(line)).filter((entry) => entry.name === name);
  return {
    url,
    /** How often the handler was started for the body of that name. */
    runs: (name) => entries(name).filter(({ digest }) => !digest).length,
    /** The digests of what those runs read to the end. */
    digests: (name) => entries(name).flatMap(({ digest }) => digest ?? []),
    async crash() {
      await process.kill("SIGKILL");
      process = await launch(new URL(url).port);
    },
    [Symbol.asyncDispose]: () => process.kill("SIGKILL"),
  };
}
