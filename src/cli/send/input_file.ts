// A file that is read by position, and must stay as it was when it was opened.

export class InputFile {
  /** Its length when it was opened. */
  readonly size: number;
  #path: string;
  #file: Deno.FsFile;
  #version: string;
  #onFault: (error: unknown) => void;
  #turn: Promise<unknown> = Promise.resolve();

  /** `onFault` hears of a failed read, which `fetch` would blame on the network. */
  constructor(
    path: string,
    file: Deno.FsFile,
    onFault: (error: unknown) => void,
  ) {
    const info = file.statSync();
    this.size = info.size;
    this.#path = path;
    this.#file = file;
    this.#version = versionOf(info);
    this.#onFault = onFault;
  }

  /** Fills `target` from `offset` on. Reads take turns, as they share a cursor. */
  read(target: Uint8Array, offset: number): Promise<void> {
    const done = this.#turn.then(() => this.#fill(target, offset));
    this.#turn = done.catch(this.#onFault);
    return done;
  }

  async #fill(target: Uint8Array, offset: number): Promise<void> {
    this.#file.seekSync(offset, Deno.SeekMode.Start);
    while (target.length > 0) {
      const length = await this.#file.read(target);
      if (length === null) break;
      target = target.subarray(length);
    }
    // Checked after the read, so that no byte of another version gets out.
    if (
      target.length > 0 || versionOf(this.#file.statSync()) !== this.#version
    ) {
      throw new Error(`${this.#path} changed while it was being sent`);
    }
  }
}

/** A writer can put the modification time back, but not the change time. */
function versionOf({ size, mtime, ctime }: Deno.FileInfo): string {
  return [size, mtime?.getTime(), ctime?.getTime()].join();
}
