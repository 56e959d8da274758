// A download's files, and what is known to be in them.
import { ignore } from "../../internal/errors.ts";
import { basename, dirname, join } from "../../internal/std.ts";
import { DownloadError, tooLarge } from "../error.ts";
import { type ByteRange, RangeSet, sizeOf } from "../range_set.ts";
import type { Checksum } from "./checksum.ts";
import { withFile } from "../../internal/files.ts";
import { isPage } from "./classify_response.ts";
import {
  checkReplaceable,
  followLinks,
  inheritAccess,
  setTime,
  workingModeFor,
} from "./destination.ts";
import { OPEN_END, type Settings } from "./options.ts";
import {
  type JobHashes,
  jobOf,
  ResumeFile,
  type SavedWork,
} from "./resume_file.ts";
import { decodedPathOf, partPathOf, resumePathOf } from "./side_files.ts";
import { isStrong, type Version } from "./version.ts";

const CHECKPOINT_MS = 100;

/** The locked target of one download. */
export class Target {
  /** The name that the file gets. */
  path: string;
  /** Where the data file is decoded to. */
  readonly decodedPath: string;
  /** The bytes of `remote` that the data file holds. */
  saved = new RangeSet();
  /** The version that is being saved, once a response or an earlier download has shown it. */
  remote: Version | undefined;
  /** The server's own hash of that version. */
  digest: Checksum | undefined;
  /** Whether an earlier download got that version from this very URL. */
  isOfThisLink = false;
  /** Whether only a mirror has shown that version, so that a later download must compare a sample. */
  isFromMirror = false;
  /** What is to be saved, cut to the file's length once that is known. */
  wanted: ByteRange[] = [];
  /** Bytes that this download wrote. */
  written = 0;
  /** Bytes of `saved` that this download took from local files. */
  reused = 0;
  #wantedSet = new RangeSet();
  /** The path after which the side files are named. */
  #stem: string;
  /** The file that is replaced, if `path` is a link to it. */
  #linked: string | undefined;
  #slot: number | undefined;
  /** Work on another version or another URL. It stays until this download has succeeded. */
  #others: SavedWork[] = [];
  #job: JobHashes;
  #settings: Settings;
  #resume!: ResumeFile;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #queued = false;
  #checkpoint: Promise<void> = Promise.resolve();

  private constructor(path: string, stem: string, settings: Settings) {
    this.path = path;
    this.#stem = stem;
    this.decodedPath = decodedPathOf(stem);
    this.#settings = settings;
    this.#job = jobOf(settings);
  }

  /** Locks `path`, and takes up what an earlier download left. */
  static async open(path: string, settings: Settings): Promise<Target> {
    const { overwrite, ranges, nameOf } = settings;
    // A name that the server chose must not lead out of its folder.
    const end = overwrite && !ranges && !nameOf
      ? await followLinks(path)
      : path;
    if (!nameOf) await checkReplaceable(end, settings);
    // Side files stand beside the file that is replaced, unless earlier work stands beside the link.
    const hasWork = await Deno.lstat(resumePathOf(path)).catch(ignore);
    const target = new Target(path, hasWork ? path : end, settings);
    if (end !== path) target.#linked = end;
    target.#resume = await ResumeFile.lock(target.#stem);
    target.#adopt(await target.#resume.load(settings));
    const mode = await workingModeFor(target.destination);
    if (mode && target.#slot !== undefined) {
      await Deno.chmod(target.dataPath, mode).catch(ignore);
    }
    return target;
  }

  /** The path that the finished file is moved to. */
  get destination(): string {
    return this.#linked ?? this.path;
  }

  /** The file that is written: one beside the target, or a target being patched. */
  get dataPath(): string {
    return this.#resume.dataPathOf({ slot: this.#slot });
  }

  /** Whether bytes from two responses may be put together. */
  get isResumable(): boolean {
    const { checksum, ranges } = this.#settings;
    const isVouchedFor = isStrong(this.remote) || checksum !== undefined ||
      (!ranges && this.digest !== undefined);
    return isVouchedFor && (this.remote?.length ?? ranges) !== undefined;
  }

  /** Whether all that is wanted is saved. */
  get isComplete(): boolean {
    return this.saved.size >= this.#wantedSet.size &&
      this.nextMissing(0) === undefined;
  }

  /** Whether a web page would be a surprise, because the saved work is of another type. */
  get expectsNoPage(): boolean {
    const versions = [this.remote, ...this.#others.map(({ remote }) => remote)];
    return !/\.x?html?$/i.test(this.path) &&
      !(this.remote && isPage(this.remote)) &&
      versions.some((version) => version && !isPage(version));
  }

  /** The first stretch from `offset` on that is wanted and not saved. */
  nextMissing(offset: number): ByteRange | undefined {
    for (let wanted; (wanted = this.#wantedSet.next(offset));) {
      offset = Math.max(offset, wanted[0]);
      const [start, end] = this.saved.next(offset) ?? [Infinity, Infinity];
      if (start > offset) return [offset, Math.min(start - 1, wanted[1])];
      offset = end + 1;
    }
  }

  /** Starts on the version that `response` has. What is saved is set aside, if it can be resumed. */
  async restart(
    remote: Version,
    digest: Checksum | undefined,
    response: Response,
  ): Promise<void> {
    const { ranges, nameOf, onPath } = this.#settings;
    await this.#stopCheckpoints();
    // There are two slots, so of two earlier versions the smaller has to go.
    const beside = this.#allWork().filter(({ slot }) => slot !== undefined)
      .sort((a, b) => sizeOf(b.ranges) - sizeOf(a.ranges));
    const path = nameOf
      ? join(dirname(this.#stem), nameOf(response))
      : this.path;
    if (nameOf) await checkReplaceable(path, this.#settings);
    this.#others = ranges ? beside : beside.slice(0, 1);
    this.#slot = ranges ? undefined : this.#others[0]?.slot === 0 ? 1 : 0;
    this.path = path;
    this.#reset(remote, digest);
    onPath?.(path);
    await this.#resume.save(this.#others);
    if (ranges) return;
    // A new file, so that no link that has the old name is written through.
    await Deno.remove(this.dataPath).catch(ignore);
    const mode = await workingModeFor(this.destination);
    (await Deno.open(this.dataPath, { write: true, createNew: true, mode }))
      .close();
  }

  /** Gives up what is saved, as it has proved wrong. */
  async discard(): Promise<void> {
    await this.#stopCheckpoints();
    this.#reset();
    await this.#resume.save(this.#others);
  }

  /** Notes the remote file's length. */
  setLength(length: number): void {
    this.#want({ ...this.remote, length });
  }

  /** Throws if what is wanted is not in the remote file, or is too much. */
  checkWanted(): void {
    const { ranges, maxBytes } = this.#settings;
    const length = this.remote?.length;
    const start = ranges?.at(-1)?.[0];
    if (start !== undefined && length !== undefined && start >= length) {
      const message =
        `Byte ${start} is past the end of the file, which has ${length} bytes`;
      throw new DownloadError("status", message, { status: 416 });
    }
    if ((this.#totalBytes() ?? this.saved.size) > maxBytes) {
      throw tooLarge(maxBytes);
    }
  }

  /** Reports a change of `saved`, and sees that it is soon recorded. */
  noteProgress(): void {
    const { saved } = this;
    this.#timer ??= setTimeout(() => {
      this.#timer = undefined;
      if (this.#queued) return;
      this.#queued = true;
      // A checkpoint that fails costs only a later resume.
      this.#checkpoint = this.#checkpoint.then(() => {
        this.#queued = false;
        return this.#resume.save(this.#allWork());
      }).catch(ignore);
    }, CHECKPOINT_MS);
    this.#settings.onProgress?.({
      bytes: saved.size,
      totalBytes: this.#totalBytes(),
      length: this.remote?.length,
      ...this.#settings.reuse && { reused: this.reused },
      get ranges(): ByteRange[] {
        return saved.list();
      },
    });
  }

  /** Gives the finished file at `from` its name, and frees the lock. */
  async publish(from: string): Promise<void> {
    await this.#stopCheckpoints();
    await withFile(
      from,
      { write: true, create: true },
      (data) => data.syncData(),
    );
    if (!this.#settings.ranges) {
      await checkReplaceable(this.destination, this.#settings);
      if (this.#settings.keepTime) await setTime(from, this.remote);
      await inheritAccess(from, this.destination);
      await Deno.rename(from, this.destination);
      // Another file of the same address may share the side files, and is not replaced.
      this.#others = this.#others.filter((
        { name, stem = basename(this.#stem), link },
      ) =>
        this.#settings.nameOf && (name ?? stem) !== basename(this.path) &&
        link !== jobOf(this.#settings).link
      );
    }
    this.saved = new RangeSet();
    await this.close();
  }

  /** Keeps what a later download can use, removes the rest, and frees the lock. */
  async close(): Promise<void> {
    await this.#stopCheckpoints();
    const kept = this.#allWork();
    if (kept.length > 0) await this.#resume.save(kept).catch(ignore);
    const unused = [0, 1].filter((slot) =>
      !kept.some((part) => part.slot === slot)
    );
    const paths = [
      this.decodedPath,
      ...unused.map((slot) => partPathOf(this.#stem, slot)),
    ];
    await Promise.all(paths.map((path) => Deno.remove(path).catch(ignore)));
    await this.#resume.close(kept.length > 0);
  }

  /** Resumes the work of this URL, or else work that may prove to be the same file. */
  #adopt(parts: SavedWork[]): void {
    const { link, place, checksum } = this.#job;
    const isPatch = this.#settings.ranges !== undefined;
    const exact = parts.find((part) => part.link === link);
    const part = exact ??
      parts.find((part) =>
        !isPatch && part.slot !== undefined &&
        (part.place === place || (checksum && part.checksum === checksum))
      );
    this.#reset(part?.remote, part?.digest);
    const adopted = this.isResumable ? part : undefined;
    this.#others = parts.filter((other) => other !== adopted);
    if (!adopted) return this.#reset();
    this.#slot = adopted.slot;
    this.saved = new RangeSet(adopted.ranges);
    this.isOfThisLink = adopted === exact;
    if (!exact) {
      // The work stays with its old URL until this one has shown the same file.
      const { link, place, checksum } = adopted;
      this.#job = { link, place, checksum };
    }
    if (adopted.name && this.#settings.nameOf) {
      this.path = join(dirname(this.#stem), basename(adopted.name));
    }
  }

  /** The work set aside, after the current work if that can be resumed. */
  #allWork(): SavedWork[] {
    if (!this.isResumable || this.saved.size === 0) return this.#others;
    const { remote, digest } = this;
    const name = this.path === this.#stem ? undefined : basename(this.path);
    const job = this.written > 0 ? jobOf(this.#settings) : this.#job;
    return [{
      ...job,
      ...this.isFromMirror && { link: "" },
      slot: this.#slot,
      stem: basename(this.#stem),
      name,
      digest,
      remote: remote!,
      ranges: this.saved.list(),
    }, ...this.#others];
  }

  #reset(remote?: Version, digest?: Checksum): void {
    this.saved = new RangeSet();
    this.reused = 0;
    this.digest = digest;
    this.isOfThisLink = false;
    this.#want(remote);
  }

  #want(remote: Version | undefined): void {
    this.remote = remote;
    const end = remote?.length === undefined ? OPEN_END : remote.length - 1;
    this.wanted = (this.#settings.ranges ?? [[0, OPEN_END]])
      .filter(([first]) => first <= end)
      .map(([first, last]) => [first, Math.min(last, end)]);
    this.#wantedSet = new RangeSet(this.wanted);
  }

  #totalBytes(): number | undefined {
    return this.wanted.at(-1)?.[1] === OPEN_END
      ? undefined
      : this.#wantedSet.size;
  }

  async #stopCheckpoints(): Promise<void> {
    clearTimeout(this.#timer);
    await this.#checkpoint;
    this.#timer = undefined;
  }
}
