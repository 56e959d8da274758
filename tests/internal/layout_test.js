// The layout that CONTRIBUTING.md describes.
import { assertEquals } from "@std/assert";
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { testWith } from "../support/harness.js";
import { inProject } from "../support/process.js";

const MAY_IMPORT = {
  split: ["engine", "stores"],
  resumable: ["engine", "stores"],
  engine: ["stores"],
  stores: [],
  ranges: ["multipart"],
  message: ["multipart"],
  multipart: [],
  internal: [],
};

function readImports() {
  const files = readdirSync(inProject("src"), { recursive: true })
    .filter((file) => file.endsWith(".ts"));
  return new Map(files.map((file) => [
    file,
    [
      ...readFileSync(inProject(`src/${file}`), "utf8").matchAll(
        /from "(\..+)"/g,
      ),
    ]
      .map(([, path]) => join(dirname(file), path)),
  ]));
}

testWith("read")("imports point down, and form no cycle", () => {
  const imports = readImports();
  const folderOf = (file) => file.split("/")[0];
  const done = new Set();
  function visit(file, trail) {
    assertEquals(trail.includes(file), false, [...trail, file].join(" > "));
    if (done.has(file)) return;
    const from = folderOf(file);
    for (const target of imports.get(file) ?? []) {
      const isAllowed = from === "cli" ||
        [from, "internal", ...MAY_IMPORT[from]].includes(folderOf(target));
      assertEquals(isAllowed, true, `${file} imports ${target}`);
      visit(target, [...trail, file]);
    }
    done.add(file);
  }
  for (const file of imports.keys()) visit(file, []);
  assertEquals(done.has("engine/engine.ts"), true);
});
