// The released version, taken out of git history.
import { pathToFileURL } from "node:url";
import { inProject, run, succeed, tempDir } from "./process.js";

const COMMIT = "60a88af";

const unpacked = {};

/**
 * Gives the release's `library` (its mod.ts), the `path` of any of its files,
 * and `load` to import one. It is unpacked once, and removed at exit.
 */
export const released = (commit = COMMIT) =>
  unpacked[commit] ??= unpack(commit);

async function unpack(commit) {
  const { code, bytes, stderr } = await run("git", ["archive", commit], {
    cwd: inProject(""),
  });
  if (code !== 0) {
    throw new Error(
      `The release, ${commit}, must be in git history. In a shallow clone, ` +
        `run git fetch --unshallow. ${stderr}`,
    );
  }
  const folder = tempDir();
  addEventListener("unload", () => folder[Symbol.dispose]());
  await succeed("tar", ["-x", "-C", folder.root], { input: bytes });
  const load = (name) => import(pathToFileURL(folder.path(name)).href);
  return { library: await load("mod.ts"), path: folder.path, load };
}
