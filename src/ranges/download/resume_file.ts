// The resume file, which is also the lock on a target. docs/download.md has its format.
import { ignore } from "../../internal/errors.ts";
import { concat } from "../../internal/std.ts";
import { DownloadError } from "../error.ts";
import { FileCursor } from "../file_cursor.ts";
import type { ByteRange } from "../range_set.ts";
import type { Version } from "./version.ts";
import { withFile } from "./with_file.ts";

/** What an earlier run left. */
interface ResumeState {
  remote: Version;
  ranges: ByteRange[];
}

const FORMAT_VERSION = 1;
const LARGEST_FILE = 64 << 20;
const SAMPLED_RANGES = 16;
const SAMPLE_SIZE = 64;
const encoder = new TextEncoder();

/** An open and locked resume file. */
export class ResumeFile {
  #path: string;
  #file: Deno.FsFile;
  #dataPath: string;
  #job: string;

  private constructor(
    path: string,
    file: Deno.FsFile,
    dataPath: string,
    job: string,
  ) {
    this.#path = path;
    this.#file = file;
    this.#dataPath = dataPath;
    this.#job = job;
  }

  /**
   * Takes the lock, which the system frees however the process ends. `job`
   * names what is fetched into `dataPath`, and only a hash of it is stored.
   */
  static async lock(
    target: string,
    dataPath: string,
    job: string,
  ): Promise<ResumeFile> {
    const path = `${target}.piecewise-resume`;
    const file = await Deno.open(path, {
      read: true,
      write: true,
      create: true,
    });
    // The last holder may have removed the file between our open and our lock.
    const isOurs = await file.tryLock(true) &&
      (await Deno.lstat(path).catch(ignore))?.ino === (await file.stat()).ino;
    if (isOurs) return new ResumeFile(path, file, dataPath, job);
    file.close();
    throw new DownloadError(
      "locked",
      `Another download to ${target} is running`,
    );
  }

  /** Gives the state, unless it is damaged, or is of another job or other data. */
  async load(): Promise<ResumeState | undefined> {
    try {
      const { size } = await this.#file.stat();
      const bytes = await readAt(this.#file, 0, Math.min(size, LARGEST_FILE));
      const { version, remote, ranges, check } = JSON.parse(
        new TextDecoder().decode(bytes),
      );
      const state = { remote, ranges };
      const intact = version === FORMAT_VERSION &&
        check === await this.#check(state);
      return intact ? state : undefined;
    } catch {
      return undefined;
    }
  }

  /** Records `state`, once its ranges are safely on disk. */
  async save(state: ResumeState): Promise<void> {
    await withFile(this.#dataPath, { write: true }, (data) => data.syncData());
    const check = await this.#check(state);
    const json = JSON.stringify({ version: FORMAT_VERSION, ...state, check });
    // Padding in place of a truncation makes this one write, which a kill
    // cannot cut in two. A rename would lose the lock.
    const { size } = await this.#file.stat();
    const bytes = encoder.encode(json.padEnd(size));
    const cursor = new FileCursor(this.#file);
    for (let at = 0; at < bytes.length;) {
      at += await cursor.write(at, bytes.subarray(at));
    }
  }

  /** Forgets the state, before its data is dropped. */
  async clear(): Promise<void> {
    await this.#file.truncate(0);
    await this.#file.syncData();
  }

  /** Frees the lock, and removes the file unless it is to be kept. */
  async close(keep: boolean): Promise<void> {
    if (!keep) await Deno.remove(this.#path).catch(ignore);
    this.#file.close();
  }

  /** A hash of the job, the state, and samples of the data that the state names. */
  async #check({ remote, ranges }: ResumeState): Promise<string> {
    const pieces: Uint8Array[] = [
      encoder.encode(JSON.stringify([this.#job, remote, ranges])),
    ];
    const step = Math.ceil(ranges.length / SAMPLED_RANGES);
    await withFile(this.#dataPath, { read: true }, async (data) => {
      for (let index = ranges.length - 1; index >= 0; index -= step) {
        const [first, last] = ranges[index];
        const length = Math.min(last - first + 1, SAMPLE_SIZE);
        pieces.push(await readAt(data, first, length));
        pieces.push(await readAt(data, last + 1 - length, length));
      }
    });
    return new Uint8Array(await crypto.subtle.digest("SHA-256", concat(pieces)))
      .toHex();
  }
}

async function readAt(
  file: Deno.FsFile,
  offset: number,
  length: number,
): Promise<Uint8Array> {
  const bytes = new Uint8Array(length);
  await file.seek(offset, Deno.SeekMode.Start);
  let filled = 0;
  while (filled < length) {
    const count = await file.read(bytes.subarray(filled));
    if (count === null) break;
    filled += count;
  }
  return bytes.subarray(0, filled);
}
