// The names of the files that stand beside a download's target.
import { basename, dirname, join } from "../../internal/std.ts";

/** What ends the name of a resume file. */
export const RESUME_SUFFIX = ".piecewise-resume";

const LONGEST_NAME = 255;
const KEPT_BYTES = 200;
const encoder = new TextEncoder();

/** The resume file of `path`. */
export function resumePathOf(path: string): string {
  return stemOf(path) + RESUME_SUFFIX;
}

/** The part file in one of two slots: a new version does not take the place of the old until it is whole. */
export function partPathOf(path: string, slot: number): string {
  return `${stemOf(path)}.piecewise-part${slot === 0 ? "" : slot + 1}`;
}

/** The file into which a part file is decoded. */
export function decodedPathOf(path: string): string {
  return `${stemOf(path)}.piecewise-plain`;
}

/** The SHA-256 of text or bytes, in hex. */
export function hashOf(data: string | Uint8Array): string {
  // A static import of node:crypto would break the package in browsers.
  const { createHash } = process.getBuiltinModule("node:crypto");
  return createHash("sha256").update(data).digest("hex");
}

/** A name that leaves no room for a suffix is shortened, and kept apart by its hash. */
function stemOf(path: string): string {
  const name = basename(path);
  if (encoder.encode(name + RESUME_SUFFIX).length <= LONGEST_NAME) return path;
  const { read } = encoder.encodeInto(name, new Uint8Array(KEPT_BYTES));
  return join(
    dirname(path),
    `${name.slice(0, read)}-${hashOf(name).slice(0, 16)}`,
  );
}
