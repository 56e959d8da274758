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
