// Small helpers for files.
import { within } from "./time.ts";

/** A lock that has not been granted after this long is another's. */
export const LOCK_GRANT_MS = 1000;

/**
 * Locks a file, or gives false if another has the lock. On a disk that has no
 * locks it gives true, because the work matters more than the guard.
 */
export async function lockIfPossible(file: Deno.FsFile): Promise<boolean> {
  try {
    // Deno 2.5 can only wait for a lock.
    return await (file.tryLock?.(true) ??
      within(file.lock(true).then(() => true), LOCK_GRANT_MS)) ?? false;
  } catch {
    return true;
  }
}

/**
 * Opens a file for the length of `job`. A `using` declaration would do, but Node
 * 20 cannot parse one, and so could not import the package at all.
 */
export async function withFile<T>(
  path: string,
  options: Deno.OpenOptions,
  job: (file: Deno.FsFile) => Promise<T>,
): Promise<T> {
  const file = await Deno.open(path, options);
  try {
    return await job(file);
  } finally {
    file.close();
  }
}

/** Reads `length` bytes from `offset`, or fewer at the end of the file. */
export async function readAt(
  file: Deno.FsFile,
  offset: number,
  length: number,
): Promise<Uint8Array> {
  await file.seek(offset, Deno.SeekMode.Start);
  return await readUpTo(file, length);
}

/** Reads `length` bytes, or fewer if the file ends. */
export async function readUpTo(
  file: Pick<Deno.FsFile, "read">,
  length: number,
): Promise<Uint8Array> {
  const bytes = new Uint8Array(length);
  let filled = 0;
  while (filled < length) {
    const count = await file.read(bytes.subarray(filled));
    if (count === null) break;
    filled += count;
  }
  return bytes.subarray(0, filled);
}

/** Writes all of `bytes`. */
export async function writeAll(
  file: Pick<Deno.FsFile, "write">,
  bytes: Uint8Array,
): Promise<void> {
  while (bytes.length > 0) bytes = bytes.subarray(await file.write(bytes));
}

/** Whether a write failed because the disk, or the user's quota on it, is full. */
export function isDiskFull(error: unknown): boolean {
  if (!(error instanceof Error)) return false;
  // Node 20 has no name for EDQUOT, and gives only its number.
  const { errno } = globalThis.process.getBuiltinModule("node:os").constants;
  return /no space left|quota exceeded|not enough space/i.test(error.message) ||
    error.message.includes(`Unknown system error -${errno.EDQUOT}`);
}
