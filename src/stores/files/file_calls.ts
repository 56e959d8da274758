// The file calls that FileStore makes, in the shape that Deno gives them.

/** What the store needs to know of a file. */
export type FileInfo = Pick<
  Deno.FileInfo,
  "dev" | "ino" | "mode" | "gid" | "size" | "blocks" | "mtime"
>;

/** An open file with a position. It may be closed while a read or write is under way. */
export interface OpenFile extends
  Pick<
    Deno.FsFile,
    "read" | "readSync" | "write" | "writeSync" | "truncateSync" | "close"
  > {
  seekSync(offset: number, whence: typeof FROM_START): number;
}

/** A file is opened either to read or to write. */
export type OpenOptions = Pick<
  Deno.OpenOptions,
  "write" | "create" | "createNew" | "mode"
>;

type WriteOptions = Pick<Deno.WriteFileOptions, "append" | "mode">;

/** Each call does what Deno's of that name does. */
export interface FileSystem {
  openSync(path: string, options?: OpenOptions): OpenFile;
  statSync(path: string): FileInfo;
  readDirSync(path: string): Iterable<{ name: string; isDirectory: boolean }>;
  readTextFileSync(path: string): string;
  realPathSync(path: string): string;
  mkdirSync(path: string, options: Deno.MkdirOptions): void;
  writeFile(path: string, data: Uint8Array, how: WriteOptions): Promise<void>;
  writeTextFileSync(path: string, text: string, how: WriteOptions): void;
  truncateSync(path: string, length: number): void;
  utimeSync(path: string, accessed: Date, modified: Date): void;
  chmodSync(path: string, mode: number): void;
  chownSync(path: string, uid: null, gid: number | null): void;
  rename(from: string, to: string): Promise<void>;
  renameSync(from: string, to: string): void;
  remove(path: string, options?: Deno.RemoveOptions): Promise<void>;
  removeSync(path: string, options?: Deno.RemoveOptions): void;
}

/** The value of `Deno.SeekMode.Start`. */
export const FROM_START = 0;
