// Small helpers for files.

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
  file: Deno.FsFile,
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
