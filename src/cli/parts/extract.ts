// Saves the leaves of a tree as new files.
import { extension, extname, join } from "../../internal/std.ts";
import { safeName } from "../safe_name.ts";
import type { Outline } from "./outline.ts";

/** Writes into `dir`, and notes each leaf's `file`. A name in use gets a number. */
export async function extract(tree: Outline, dir: string): Promise<void> {
  const tries = new Map<string, number>();

  async function saveNew(name: string, content: Uint8Array): Promise<string> {
    const ending = extname(name);
    const stem = name.slice(0, name.length - ending.length);
    while (true) {
      const number = (tries.get(name) ?? 0) + 1;
      tries.set(name, number);
      const path = join(
        dir,
        number === 1 ? name : `${stem}-${number}${ending}`,
      );
      try {
        // This also refuses a link, wherever it leads.
        await Deno.writeFile(path, content, { createNew: true });
        return path;
      } catch (error) {
        if (!(error instanceof Deno.errors.AlreadyExists)) throw error;
      }
    }
  }

  async function visit(node: Outline): Promise<void> {
    for (const child of node.parts ?? []) await visit(child);
    if (!node.content) return;
    const name = safeName(node.filename) ??
      `part-${node.part || 1}.${extension(node.type ?? "text/plain") ?? "bin"}`;
    node.file = await saveNew(name, node.content);
  }

  await Deno.mkdir(dir, { recursive: true });
  await visit(tree);
}
