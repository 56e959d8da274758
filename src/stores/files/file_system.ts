import type { FileSystem } from "./file_calls.ts";
import { nodeFiles } from "./node_files.ts";

let chosen: FileSystem | undefined;

/** The file calls of this runtime. */
export function files(): FileSystem {
  return chosen ??= globalThis.Deno ?? nodeFiles();
}
