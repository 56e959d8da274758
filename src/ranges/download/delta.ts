// A delta download: it takes what it can from local files, and fetches the rest.
import { describeError, ignore } from "../../internal/errors.ts";
import { parseHttpDate } from "../../internal/http.ts";
import { DownloadError } from "../error.ts";
import type { BlockIndex } from "../zsync/parse_index.ts";
import type { Checksum } from "./checksum.ts";
import { decodeAndVerify, type VerifiedFile } from "./decode_and_verify.ts";
import { DownloadLoop } from "./download_loop.ts";
import { type FetchedIndex, fetchIndex } from "./fetch_index.ts";
import type { Settings } from "./options.ts";
import { reuseBlocks, spotChecksOf } from "./reuse_blocks.ts";
import type { Source } from "./source.ts";
import type { Target } from "./target.ts";
import { isStrong } from "./version.ts";

const BY_INDEX = "the index's hash";

/** How a delta download ended. Without a `file`, a plain download must go on from where it stopped. */
export interface DeltaOutcome {
  file?: VerifiedFile;
  /** Why the local files were of no use. */
  notReused?: string;
  /** Whether the first response was used up. */
  hasAsked?: boolean;
}

/** Tries to make the file from `settings.reuse`. `given` answers a first request. */
export async function fetchDelta(
  target: Target,
  sources: Source[],
  settings: Settings,
  given: Response | undefined,
): Promise<DeltaOutcome> {
  const paths = await readableFiles(settings.reuse!);
  if (paths.length === 0) {
    return { notReused: "None of the files to reuse exists and can be read" };
  }
  let fetched: FetchedIndex;
  try {
    fetched = await fetchIndex(settings);
  } catch (error) {
    settings.signal.throwIfAborted();
    return { notReused: `The index cannot be used: ${describeError(error)}` };
  }
  const checksum = settings.checksum ?? hashIn(fetched.index);
  if (!checksum) {
    return { notReused: "The index has no hash of the whole file" };
  }
  const delta = new Delta(target, sources, settings, fetched, checksum);
  return { ...await delta.run(paths, given), hasAsked: true };
}

/** The steps of a delta download that has its index. */
class Delta {
  #target: Target;
  #sources: Source[];
  #settings: Settings;
  #fetched: FetchedIndex;
  /** The hash that vouches for the result: the caller's, or else the index's. */
  #checksum: Checksum;

  constructor(
    target: Target,
    sources: Source[],
    settings: Settings,
    fetched: FetchedIndex,
    checksum: Checksum,
  ) {
    this.#target = target;
    this.#sources = sources;
    this.#settings = settings;
    this.#fetched = fetched;
    this.#checksum = checksum;
  }

  async run(paths: string[], given?: Response): Promise<DeltaOutcome> {
    const [target, settings] = [this.#target, this.#settings];
    const { index } = this.#fetched;
    await this.#probe(given);
    if (this.#hasOutdatedWork) {
      await this.#startOver();
      await this.#probe();
    }
    const obstacle = this.#obstacle();
    if (obstacle) {
      if (target.isComplete && target.written > 0) {
        return this.#verify(obstacle);
      }
      // The probe's one byte would be a poor sample to compare mirrors by.
      if (target.saved.size <= 1) await this.#startOver();
      return { notReused: obstacle };
    }

    const skipped = this.#hasOwnHash ? new Set<number>() : spotChecksOf(index);
    // The resume file keeps the digest, so any later download checks the reused bytes too.
    const digest = target.digest ??= this.#checksum;
    if (!target.isComplete) {
      await reuseBlocks(target, index, paths, skipped, settings.signal);
    }
    const isFresh = target.saved.size <= 1;
    // A new version resets the digest, and the index must not vouch for that version.
    const isSameVersion = (): boolean => target.digest === digest;
    if (!target.isComplete) await this.#loop().run(undefined, isSameVersion);
    if (isSameVersion()) {
      return this.#verify(
        isFresh ? "No block of the local files could be used" : undefined,
      );
    }
    const notReused = "The file changed while it was fetched";
    return target.isComplete ? this.#verify(notReused) : { notReused };
  }

  /** Whether an earlier delta saved its blocks for a hash that no longer stands for the file. */
  get #hasOutdatedWork(): boolean {
    const { digest, remote } = this.#target;
    const { checksum } = this.#settings;
    if (!digest || digest.origin === "the server's Repr-Digest") return false;
    const present = [checksum, hashIn(this.#fetched.index)];
    if (present.some((hash) => hash?.hex === digest.hex)) return false;
    if (digest.origin === BY_INDEX) return true;
    // An earlier call's checksum says nothing of the server's present file, unless a validator ties them.
    return checksum
      ? checksum.algorithm === digest.algorithm
      : !isStrong(remote);
  }

  /** Whether the caller or the server gives a hash, which a stale index cannot pass. */
  get #hasOwnHash(): boolean {
    const { digest } = this.#target;
    return this.#settings.checksum !== undefined ||
      (digest !== undefined && digest.origin !== BY_INDEX);
  }

  /** Asks for one byte, to learn which version the server has. A server without ranges sends all. */
  #probe(given?: Response): Promise<void> {
    // An index may be stale, so it cannot vouch that earlier work is of the present version.
    const isStrict = !this.#settings.checksum && isStrong(this.#target.remote);
    return this.#loop({ delta: "probe", isStrict })
      .run(given, (isConfirmed) => !isConfirmed);
  }

  #loop(changes?: Partial<Settings>): DownloadLoop {
    return new DownloadLoop(this.#sources, this.#target, {
      ...this.#settings,
      checksum: this.#checksum,
      delta: "gaps",
      ...changes,
    });
  }

  /** Why the index is of no use for the version that the probe found. */
  #obstacle(): string | undefined {
    const { remote = {}, written, isComplete } = this.#target;
    const { index, time = Infinity } = this.#fetched;
    const hasNoRanges = (written > 1 && isComplete) ||
      this.#sources.every(({ mostRanges }) => mostRanges === 0);
    if (remote.codings) return "The server sends the file compressed";
    if (remote.length !== undefined && remote.length !== index.length) {
      return `The index is stale: it describes ${index.length} bytes, and the file has ${remote.length}`;
    }
    if (hasNoRanges) return "The server sends only the whole file";
    if (!this.#hasOwnHash && parseHttpDate(remote.lastModified) > time) {
      return "The index may be stale: the file is newer, and no checksum was given";
    }
  }

  /** Checks the hashes, and drops the saved bytes if one is wrong. */
  async #verify(notReused: string | undefined): Promise<DeltaOutcome> {
    try {
      const file = await decodeAndVerify(this.#target, this.#settings);
      this.#settings.signal.throwIfAborted();
      return { file, notReused };
    } catch (error) {
      if (!(error instanceof DownloadError) || error.code !== "checksum") {
        throw error;
      }
      await this.#startOver();
      return {
        notReused: notReused ??
          "The result had the wrong hash: the index is stale, or a block matched by chance",
      };
    }
  }

  async #startOver(): Promise<void> {
    await this.#target.discard();
    for (const source of this.#sources) source.forget();
  }
}

function hashIn({ fileHash }: BlockIndex): Checksum | undefined {
  return fileHash && {
    algorithm: fileHash.algorithm,
    hex: fileHash.digest.toHex(),
    origin: BY_INDEX,
  };
}

/** Leaves out what is missing, as the old file is on a first run. */
async function readableFiles(paths: string[]): Promise<string[]> {
  const readable: string[] = [];
  for (const path of new Set(paths)) {
    const info = await Deno.stat(path).catch((error) => {
      if (error instanceof Deno.errors.NotCapable) throw error;
    });
    if (!info?.isFile && !info?.isBlockDevice) continue;
    const file = await Deno.open(path).catch(ignore);
    file?.close();
    if (file) readable.push(path);
  }
  return readable;
}
