import { inProject, succeed } from "./process.js";

/** Packs the project into `dir`, and gives the tarball's path. */
export async function pack(dir) {
  const path = dir.path("piecewise.tgz");
  const args = ["pack", "--allow-dirty", "--output", path];
  await succeed(Deno.execPath(), args, { cwd: inProject("") });
  return path;
}
