import { released } from "../support/released.js";

const ENTRY_POINTS = ["mod.ts", "src/stores/bucket/mod.ts"];

/** The library's exports: those of the working tree, or of a `commit`. */
export async function loadSource(commit, entryPoints = ENTRY_POINTS) {
  const load = commit
    ? (await released(commit)).load
    : (name) => import(`../../${name}`);
  return Object.assign({}, ...await Promise.all(entryPoints.map(load)));
}
