// `--reuse`: what the command adds to a download that takes blocks from local files.
import { describeError, ignore } from "../../internal/errors.ts";
import { DownloadError, type DownloadOptions } from "../../ranges/mod.ts";
import { report } from "../terminal.ts";
import { servedName } from "./names.ts";
import { RemoteFile } from "./remote_file.ts";

/** Names each path that is of no use. It may be mistyped, or this may be a script's first run. */
export async function reportUnusable(paths: readonly string[]): Promise<void> {
  for (const path of paths) {
    const problem = await Deno.stat(path).then(
      (info) => info.isFile || info.isBlockDevice ? "" : "it is not a file",
      (error) =>
        error instanceof Deno.errors.NotFound
          ? "there is no such file"
          : describeError(error),
    );
    if (problem) report(`Going on without --reuse ${path}: ${problem}`);
  }
}

/** Whether `target` is one of `paths`, however each is spelled. */
export async function isAmong(
  target: string,
  paths: readonly (string | URL)[],
): Promise<boolean> {
  const [real, ...others] = await Promise.all(
    [target, ...paths].map((path) => Deno.realPath(path).catch(ignore)),
  );
  return real !== undefined && others.includes(real);
}

/**
 * Asks for one byte to learn the file's name, as most of the rest may not be
 * needed. Gives nothing after a failure, which the download then deals with.
 */
export async function askName(
  url: URL,
  options: DownloadOptions,
): Promise<string | undefined> {
  using remote = new RemoteFile(url, { ...options, retries: 1 });
  try {
    await Array.fromAsync(remote.read([0, 0]));
  } catch (error) {
    if (!(error instanceof DownloadError)) throw error;
  }
  return remote.head && servedName(url, remote.head);
}
