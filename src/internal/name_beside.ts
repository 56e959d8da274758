/** A new, hidden name in the folder of `path`, for a file that exists only briefly. */
export function nameBeside(path: string): string {
  const { dirname, sep } = globalThis.process.getBuiltinModule("node:path");
  return `${dirname(path)}${sep}.piecewise-${crypto.randomUUID()}.tmp`;
}
