// FileStore's file calls on Node and Bun.
import type { FileSystem, OpenFile, OpenOptions } from "./file_calls.ts";

type NodeFs = typeof import("node:fs");
type Done = (error: Error | null, count: number) => void;

/** Makes the calls from `node:fs`. */
export function nodeFiles(): FileSystem {
  // An import would keep mod.ts from loading in browsers.
  const fs = globalThis.process.getBuiltinModule("node:fs");
  return {
    openSync: (path, options) => new NodeFile(fs, path, options),
    statSync: (path) => fs.statSync(path),
    readDirSync: (path) =>
      fs.readdirSync(path, { withFileTypes: true }).map((entry) => {
        return { name: entry.name, isDirectory: entry.isDirectory() };
      }),
    readTextFileSync: (path) => fs.readFileSync(path, "utf8"),
    realPathSync: fs.realpathSync.native,
    mkdirSync: fs.mkdirSync,
    writeFile: (path, data, { append, mode }) =>
      fs.promises.writeFile(path, data, { mode, flag: append ? "a" : "w" }),
    writeTextFileSync: (path, text, { append, mode }) =>
      fs.writeFileSync(path, text, { mode, flag: append ? "a" : "w" }),
    truncateSync: fs.truncateSync,
    utimeSync: fs.utimesSync,
    chmodSync: fs.chmodSync,
    chownSync: (path, _uid, gid) => fs.chownSync(path, -1, gid ?? -1),
    rename: fs.promises.rename,
    renameSync: fs.renameSync,
    remove: (path, options) => fs.promises.rm(path, { ...options }),
    removeSync: (path, options) =>
      options ? fs.rmSync(path, options) : fs.unlinkSync(path),
  };
}

class NodeFile implements OpenFile {
  #fs: NodeFs;
  #descriptor: number;
  #position = 0;
  #underWay = 0;
  #isClosed = false;

  constructor(fs: NodeFs, path: string, options: OpenOptions = {}) {
    const { O_RDONLY, O_WRONLY, O_CREAT, O_EXCL } = fs.constants;
    const flags = (options.write ? O_WRONLY : O_RDONLY) |
      (options.create ? O_CREAT : 0) |
      (options.createNew ? O_CREAT | O_EXCL : 0);
    this.#fs = fs;
    this.#descriptor = fs.openSync(path, flags, options.mode);
  }

  async read(bytes: Uint8Array): Promise<number | null> {
    return await this.#inThread((done) =>
      this.#fs.read(this.#fd, bytes, 0, bytes.length, this.#position, done)
    ) || null;
  }

  write(bytes: Uint8Array): Promise<number> {
    return this.#inThread((done) =>
      this.#fs.write(this.#fd, bytes, 0, bytes.length, this.#position, done)
    );
  }

  readSync(bytes: Uint8Array): number | null {
    return this.#advance(
      this.#fs.readSync(this.#fd, bytes, 0, bytes.length, this.#position),
    ) || null;
  }

  writeSync(bytes: Uint8Array): number {
    return this.#advance(
      this.#fs.writeSync(this.#fd, bytes, 0, bytes.length, this.#position),
    );
  }

  seekSync(offset: number): number {
    return this.#position = offset;
  }

  truncateSync(length?: number): void {
    this.#fs.ftruncateSync(this.#fd, length);
  }

  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    if (this.#underWay === 0) this.#fs.closeSync(this.#descriptor);
  }

  /** The system gives a closed file's number to the next file, so it must never be used again. */
  get #fd(): number {
    if (this.#isClosed) throw new Error("The file is closed");
    return this.#descriptor;
  }

  #advance(count: number): number {
    this.#position += count;
    return count;
  }

  #inThread(start: (done: Done) => void): Promise<number> {
    return new Promise((resolve, reject) => {
      start((error, count) => {
        if (--this.#underWay === 0 && this.#isClosed) {
          this.#fs.close(this.#descriptor, () => {});
        }
        if (error) reject(error);
        else resolve(this.#advance(count));
      });
      this.#underWay++;
    });
  }
}
