// The resume file, which is also the lock on a target. docs/download.md has its format.
import { ignore } from "../../internal/errors.ts";
import { concat, dirname } from "../../internal/std.ts";
import { DownloadError } from "../error.ts";
import type { ByteRange } from "../range_set.ts";
import type { Checksum } from "./checksum.ts";
import {
  lockIfPossible,
  readAt,
  withFile,
  writeAll,
} from "../../internal/files.ts";
import type { Settings } from "./options.ts";
import { hashOf, partPathOf, resumePathOf } from "./side_files.ts";
import type { Version } from "./version.ts";

/** What a download was asked to fetch, as hashes, since a URL may hold secrets. */
export interface JobHashes {
  /** The whole URL, and the ranges of a patch. */
  link?: string;
  /** The same without the query, which a fresh signature changes. */
  place?: string;
  checksum?: string;
}

/** What is saved of one version of a file. */
export interface SavedWork extends JobHashes {
  /** Which part file holds it. A patch is in the target itself, and has none. */
  slot?: number;
  /** The target's name, which is also that of the side files. */
  stem?: string;
  /** The name that the server gave this version, if that is another. */
  name?: string;
  remote: Version;
  digest?: Checksum;
  ranges: ByteRange[];
  /** A hash of the other fields, and of samples of the data. */
  check?: string;
  /** Whether it came from format 1, whose check holds only for its own URL. */
  isLegacy?: boolean;
}

const FORMAT_VERSION = 2;
const LARGEST_FILE = 64 << 20;
const SAMPLED_RANGES = 16;
const SAMPLE_SIZE = 64;
const encoder = new TextEncoder();

/** The hashes that name the job of `settings`. */
export function jobOf(settings: Settings): JobHashes {
  const { url: { origin, pathname }, ranges, checksum } = settings;
  return {
    link: hashOf(linkOf(settings)),
    place: hashOf(JSON.stringify([origin + pathname, ranges])),
    checksum: checksum && hashOf(checksum.hex),
  };
}

/** The parts that a resume file's text names, unchecked. */
export function parseResumeFile(text: string): SavedWork[] {
  try {
    const { version, parts, remote, ranges, check } = JSON.parse(text);
    const found: SavedWork[] = version === 1
      ? [{ slot: 0, remote, ranges, check, isLegacy: true }]
      : version === FORMAT_VERSION
      ? parts
      : [];
    return found.filter((part) =>
      part.remote && Array.isArray(part.ranges) &&
      [0, 1, undefined].includes(part.slot)
    );
  } catch {
    return [];
  }
}

/** An open and locked resume file. */
export class ResumeFile {
  #target: string;
  #file: Deno.FsFile;

  private constructor(target: string, file: Deno.FsFile) {
    this.#target = target;
    this.#file = file;
  }

  /** Takes the lock, which the system frees however the process ends. */
  static async lock(target: string): Promise<ResumeFile> {
    const path = resumePathOf(target);
    const file = await Deno.open(path, {
      read: true,
      write: true,
      create: true,
    }).catch((error) => {
      throw explainFolder(error, dirname(target));
    });
    // The last holder may have removed the file between our open and our lock.
    const isOurs = await lockIfPossible(file) &&
      (await Deno.lstat(path).catch(ignore))?.ino === (await file.stat()).ino;
    if (isOurs) return new ResumeFile(target, file);
    file.close();
    throw new DownloadError(
      "locked",
      `Another download to ${target} is running`,
    );
  }

  /** Gives the parts whose data is intact, and those of format 1 that only another URL could check. */
  async load(settings: Settings): Promise<SavedWork[]> {
    const { size } = await this.#file.stat();
    const bytes = await readAt(this.#file, 0, Math.min(size, LARGEST_FILE));
    const parts: SavedWork[] = [];
    for (const part of parseResumeFile(new TextDecoder().decode(bytes))) {
      const { check, isLegacy, remote, ranges, ...rest } = part;
      const slot = isLegacy && settings.ranges ? undefined : part.slot;
      const fields = isLegacy
        ? [linkOf(settings), remote, ranges]
        : { ...rest, remote, ranges };
      const isIntact =
        check === await this.#check(fields, { slot, ranges }).catch(ignore);
      if (isIntact) {
        parts.push(
          isLegacy ? { ...jobOf(settings), slot, remote, ranges } : part,
        );
      } else if (
        isLegacy && await Deno.stat(this.dataPathOf(part)).catch(ignore)
      ) parts.push(part);
    }
    return parts;
  }

  /** The file that holds a part's bytes. */
  dataPathOf({ slot }: Pick<SavedWork, "slot">): string {
    return slot === undefined ? this.#target : partPathOf(this.#target, slot);
  }

  /** Records `parts`. One without a `check` gets it, once its ranges are safely on disk. */
  async save(parts: SavedWork[]): Promise<void> {
    const checked: SavedWork[] = [];
    for (const part of parts) {
      checked.push(part.check ? part : await this.#seal(part));
    }
    const json = JSON.stringify({ version: FORMAT_VERSION, parts: checked });
    // Padding in place of a truncation makes this one write, which a kill
    // cannot cut in two. A rename would lose the lock.
    const { size } = await this.#file.stat();
    const bytes = encoder.encode(json.padEnd(size));
    await this.#file.seek(0, Deno.SeekMode.Start);
    await writeAll(this.#file, bytes);
  }

  /** Frees the lock, and removes the file unless it is to be kept. */
  async close(keep: boolean): Promise<void> {
    if (!keep) await Deno.remove(resumePathOf(this.#target)).catch(ignore);
    this.#file.close();
  }

  async #seal(
    { check: _, remote, ranges, ...rest }: SavedWork,
  ): Promise<SavedWork> {
    const fields = { ...rest, remote, ranges };
    await withFile(
      this.dataPathOf(fields),
      { write: true },
      (data) => data.syncData(),
    );
    return { ...fields, check: await this.#check(fields, fields) };
  }

  async #check(
    fields: unknown,
    part: Pick<SavedWork, "slot" | "ranges">,
  ): Promise<string> {
    const { ranges } = part;
    const pieces: Uint8Array[] = [encoder.encode(JSON.stringify(fields))];
    const step = Math.ceil(ranges.length / SAMPLED_RANGES);
    await withFile(this.dataPathOf(part), { read: true }, async (data) => {
      for (let index = ranges.length - 1; index >= 0; index -= step) {
        const [first, last] = ranges[index];
        const length = Math.min(last - first + 1, SAMPLE_SIZE);
        pieces.push(await readAt(data, first, length));
        pieces.push(await readAt(data, last + 1 - length, length));
      }
    });
    return hashOf(concat(pieces));
  }
}

function linkOf(
  { url: { origin, pathname, search }, ranges }: Settings,
): string {
  return JSON.stringify([origin + pathname + search, ranges]);
}

/** Rewords an error to name the folder, as the system's would name a side file. */
export function explainFolder(error: unknown, folder: string): unknown {
  const { NotFound, NotADirectory, PermissionDenied } = Deno.errors;
  const options = { cause: error };
  if (error instanceof NotFound) {
    return new NotFound(`The folder ${folder} does not exist`, options);
  }
  if (error instanceof NotADirectory) {
    return new NotADirectory(`${folder} is not a folder`, options);
  }
  return error instanceof PermissionDenied
    ? new PermissionDenied(`The folder ${folder} cannot be written to`, options)
    : error;
}
