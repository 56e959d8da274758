// A download's files, and what is known to be in them.
import { ignore } from "../../internal/errors.ts";
import { DownloadError } from "../error.ts";
import { type ByteRange, RangeSet, sizeOf } from "../range_set.ts";
import type { Checksum } from "./checksum.ts";
import { OPEN_END, type Settings } from "./options.ts";
import { ResumeFile } from "./resume_file.ts";
import type { Version } from "./version.ts";
import { withFile } from "./with_file.ts";

const CHECKPOINT_MS = 100;

/** The locked target of one download. */
export class Target {
  /** The file that is written: one beside the target, or a target being patched. */
  readonly dataPath: string;
  /** The bytes of `remote` that the file holds. */
  saved = new RangeSet();
  /** The version that is being saved, once a response has shown it. */
  remote: Version | undefined;
  /** The server's own hash of that version. */
  digest: Checksum | undefined;
  /** What is to be saved, cut to the file's length once that is known. */
  wanted: ByteRange[] = [];
  /** Bytes that this run wrote. */
  written = 0;
  #wantedSize = 0;
  #path: string;
  #settings: Settings;
  #resume!: ResumeFile;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #queued = false;
  #checkpoint: Promise<void> = Promise.resolve();

  private constructor(path: string, settings: Settings) {
    this.#path = path;
    this.#settings = settings;
    this.dataPath = settings.ranges ? path : `${path}.piecewise-part`;
  }

  /** Locks `path`, and takes up what an earlier run left. */
  static async open(path: string, settings: Settings): Promise<Target> {
    const target = new Target(path, settings);
    await target.#checkReplaceable();
    const { url: { origin, pathname, search }, ranges } = settings;
    const job = JSON.stringify([origin + pathname + search, ranges]);
    target.#resume = await ResumeFile.lock(path, target.dataPath, job);
    const state = await target.#resume.load();
    target.#want(state?.remote);
    if (state && target.isResumable) target.saved = new RangeSet(state.ranges);
    else target.#want(undefined);
    return target;
  }

  /** Whether bytes from two responses may be put together. */
  get isResumable(): boolean {
    const { checksum, ranges } = this.#settings;
    const isVouchedFor = this.remote?.ifRange ?? checksum ??
      (ranges ? undefined : this.digest);
    return isVouchedFor !== undefined &&
      (this.remote?.length ?? ranges) !== undefined;
  }

  /** Drops all that is saved, and starts on the version `remote`. */
  async restart(remote: Version | undefined, digest?: Checksum): Promise<void> {
    await this.#stopCheckpoints();
    this.saved = new RangeSet();
    this.digest = digest;
    this.#want(remote);
    await this.#resume.clear();
    if (this.#settings.ranges) return;
    // A new file, so that no link that has the old name is written through.
    await Deno.remove(this.dataPath).catch(ignore);
    (await Deno.open(this.dataPath, { write: true, createNew: true })).close();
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
      throw new DownloadError(
        "too_large",
        `The download is too large: maxBytes is ${maxBytes}`,
      );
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
        return this.#record();
      }).catch(ignore);
    }, CHECKPOINT_MS);
    this.#settings.onProgress?.({
      bytes: saved.size,
      totalBytes: this.#totalBytes(),
      length: this.remote?.length,
      get ranges(): ByteRange[] {
        return saved.list();
      },
    });
  }

  /** Gives the finished file its name, and frees the lock. */
  async publish(): Promise<void> {
    await this.#stopCheckpoints();
    await withFile(
      this.dataPath,
      { write: true, create: true },
      (data) => data.syncData(),
    );
    if (!this.#settings.ranges) {
      await this.#checkReplaceable();
      await Deno.rename(this.dataPath, this.#path);
    }
    await this.#resume.close(false);
  }

  /** Keeps what a later run can use, removes the rest, and frees the lock. */
  async abandon(): Promise<void> {
    await this.#stopCheckpoints();
    const keep = this.isResumable && this.saved.size > 0;
    if (keep) await this.#record().catch(ignore);
    else if (!this.#settings.ranges) {
      await Deno.remove(this.dataPath).catch(ignore);
    }
    await this.#resume.close(keep);
  }

  #want(remote: Version | undefined): void {
    this.remote = remote;
    const end = remote?.length === undefined ? OPEN_END : remote.length - 1;
    this.wanted = (this.#settings.ranges ?? [[0, OPEN_END]])
      .filter(([first]) => first <= end)
      .map(([first, last]) => [first, Math.min(last, end)]);
    this.#wantedSize = sizeOf(this.wanted);
  }

  #totalBytes(): number | undefined {
    return this.wanted.at(-1)?.[1] === OPEN_END ? undefined : this.#wantedSize;
  }

  async #record(): Promise<void> {
    if (!this.isResumable) return;
    await this.#resume.save({
      remote: this.remote!,
      ranges: this.saved.list(),
    });
  }

  async #stopCheckpoints(): Promise<void> {
    clearTimeout(this.#timer);
    await this.#checkpoint;
    this.#timer = undefined;
  }

  async #checkReplaceable(): Promise<void> {
    const { overwrite, ranges } = this.#settings;
    const existing = await Deno.lstat(this.#path).catch(ignore);
    if (existing?.isDirectory) {
      throw new DownloadError("exists", `${this.#path} is a folder`);
    }
    if (!existing || ranges) return;
    if (!existing.isFile && !existing.isSymlink) {
      throw new DownloadError("exists", `${this.#path} is not a regular file`);
    }
    if (overwrite) return;
    throw new DownloadError(
      "exists",
      `${this.#path} exists: set overwrite to replace it`,
    );
  }
}
