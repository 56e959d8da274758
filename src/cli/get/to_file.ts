// Saves a download under the user's name for it, or the server's.
import { describeError, ignore } from "../../internal/errors.ts";
import { basename, join } from "../../internal/std.ts";
import { downloadInto } from "../../ranges/download/download.ts";
import { resumePathOf } from "../../ranges/download/side_files.ts";
import {
  download,
  type DownloadOptions,
  type DownloadProgress,
  type DownloadResult,
} from "../../ranges/mod.ts";
import type { ProgressBar } from "../progress.ts";
import { servedName, typedName } from "./names.ts";
import { askName, isAmong } from "./reuse.ts";

/** Where the files of one command go. */
export class Destination {
  readonly isFolder: boolean;
  #output: string;
  /** The URL whose bytes are under each name, whole or in part. */
  #owners = new Map<string, string>();

  /** `output` is a file, or a folder. */
  constructor(output = ".") {
    this.#output = output;
    try {
      this.isFolder = Deno.statSync(output).isDirectory;
    } catch {
      this.isFolder = false;
      if (/\/$/.test(output)) throw new Error(`There is no folder ${output}`);
    }
  }

  /** Downloads `url`. An error says whether the same command would resume. */
  async save(
    url: URL,
    given: DownloadOptions,
    bar: ProgressBar,
  ): Promise<DownloadResult & { path: string }> {
    let path: string | undefined;
    const options = {
      ...given,
      onPath: (chosen: string) => void (path = chosen),
      onProgress(map: DownloadProgress) {
        const { bytes, totalBytes, reused } = map;
        bar.update({ label: "", bytes, totalBytes, reused, map });
      },
    };
    try {
      const nameOf = (response: Response): string =>
        this.#unclaimed(servedName(url, response), url);
      path = await this.#pathBeforehand(url, given);
      // To reuse the target is to ask for its update.
      if (path && await isAmong(path, given.reuse ?? [])) {
        options.overwrite = true;
      } else if (path && this.isFolder && given.reuse) {
        // `download` would follow a link, and a name that the server chose must not lead out of the folder.
        if ((await Deno.lstat(path).catch(ignore))?.isSymlink) path = undefined;
      }
      const saved = path === undefined
        ? await downloadInto(url, this.#output, nameOf, options)
        : { path, ...await download(url, path, options) };
      this.#owners.set(keyOf(saved.path), url.href);
      return saved;
    } catch (error) {
      const isLocked = (error as { code?: string }).code === "locked";
      const isKept = path && await Deno.stat(resumePathOf(path)).catch(ignore);
      if (isKept) this.#owners.set(keyOf(path!), url.href);
      const advice = isKept && !isLocked
        ? ". Run the same command again to resume"
        : options.signal?.aborted
        ? ". Nothing that could be resumed was saved"
        : "";
      throw new Error(describeError(error) + advice);
    }
  }

  /** The target, unless the download's first response is to name it. */
  async #pathBeforehand(
    url: URL,
    options: DownloadOptions,
  ): Promise<string | undefined> {
    if (!this.isFolder) return this.#output;
    // A patch changes a file that exists, so the server may not choose which.
    const name = options.ranges
      ? typedName(url)
      : options.reuse && await askName(url, options);
    return name && join(this.#output, this.#unclaimed(name, url));
  }

  /** Not even `--overwrite` lets one URL replace what another has just brought. */
  #unclaimed(name: string, { href }: URL): string {
    if ((this.#owners.get(keyOf(name)) ?? href) === href) return name;
    throw new Error(
      `An earlier URL has the name ${name} too: get this one with -o FILE, ` +
        "or pass it as --mirror if it is the same file",
    );
  }
}

/** The disks of macOS and Windows take `A` and `a` for one name. */
function keyOf(path: string): string {
  const name = basename(path);
  return Deno.build.os === "linux" ? name : name.normalize().toLowerCase();
}
