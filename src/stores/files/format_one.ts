// Takes over what a version that writes format 1 has left in the same `dir`.
import { join } from "../../internal/std.ts";
import { MARKER_NAME, TRANSFER_NAME } from "./disk.ts";
import { files } from "./file_system.ts";

/** Moves the markers and transfers to `root`. Each move is one rename, so a kill loses nothing. */
export function adoptFormatOne(oldRoot: string, root: string): void {
  // The markers go first, because they keep a handler from running twice.
  const kinds = [["marks", MARKER_NAME], [".", TRANSFER_NAME]] as const;
  for (const [folder, pattern] of kinds) {
    for (const { name } of [...files().readDirSync(join(oldRoot, folder))]) {
      if (!pattern.test(name)) continue;
      files().renameSync(join(oldRoot, folder, name), join(root, folder, name));
    }
  }
}
