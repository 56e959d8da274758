/** Nix dates every file 1970, ZIP-based images 1980, and npm 1985. */
const EARLIEST_REAL_TIME = Date.UTC(1990, 0);

/** Whether a file's time is a build tool's constant, which stays the same when the content changes. */
export function isFixedTime(time: Date | number | null | undefined): boolean {
  return Number(time ?? 0) < EARLIEST_REAL_TIME;
}
