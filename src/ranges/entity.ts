// A path, a Blob or bytes, behind one interface for serving.
import { asBytes, toBase64 } from "../internal/bytes.ts";
import { contentType, eTag, extname, fromFileUrl } from "../internal/std.ts";
import { readUpTo, withFile } from "../internal/files.ts";
import { isFixedTime } from "./fixed_time.ts";

/** One version of something that can be served. It holds nothing until read. */
export interface Entity {
  size: number;
  type: string | undefined;
  modified: Date | undefined;
  etag(): Promise<string>;
  /** Gives 1 to `length` bytes from `offset`. Calls must not overlap. */
  read(offset: number, length: number): Promise<Uint8Array>;
  /** Throws if what was read may not all be of this version. */
  check?(): Promise<void>;
  close?(): void;
}

const HASHED_AT_ONCE = 4 << 20;
const blobTags = new WeakMap<Blob, Promise<string>>();
/** Hashing a larger file would hold up its first response. */
const LARGEST_HASHED_FILE = 32 << 20;
const MOST_FILE_TAGS = 10_000;
/** Deno gives a ctime in whole seconds, so a second change this soon may leave its ctime as it is. */
const CLOCK_GRAIN_MS = 1100;
const fileTags = new Map<string, Promise<string>>();

/** Gives the entity, or the status that says why a path has none. */
export async function openEntity(
  source: string | URL | Blob | ArrayBuffer | ArrayBufferView,
): Promise<Entity | 403 | 404> {
  if (typeof source === "string") return await fileEntity(source);
  if (source instanceof URL) return await fileEntity(fromFileUrl(source));
  if (source instanceof Blob) return blobEntity(source);
  const bytes = source && asBytes(source);
  if (!bytes) throw new TypeError("The source must be a path, a Blob or bytes");
  return {
    size: bytes.length,
    type: undefined,
    modified: undefined,
    // Bytes can change, so their tag cannot be remembered.
    etag: () => hashTag(bytes),
    read: (offset, length) =>
      Promise.resolve(new Uint8Array(bytes.subarray(offset, offset + length))),
  };
}

/** std's `eTag` would do, but fails on Node 20. */
async function hashTag(bytes: Uint8Array): Promise<string> {
  const hash = await crypto.subtle.digest("SHA-256", bytes as BufferSource);
  return `"${toBase64(new Uint8Array(hash))}"`;
}

/** Hashes content in bounded memory, reading it in order. */
async function contentTag(size: number, read: Entity["read"]): Promise<string> {
  let tags = "";
  for (let offset = 0; offset < size; offset += HASHED_AT_ONCE) {
    const length = Math.min(HASHED_AT_ONCE, size - offset);
    tags += await hashTag(await read(offset, length));
  }
  return await hashTag(asBytes(tags)!);
}

/** The ETag of a file whose mtime says nothing. Its ctime, which no tool can set, shows a change. */
function fixedTimeTag(
  path: string,
  { dev, ino, size, ctime }: Deno.FileInfo,
): Promise<string> {
  const identity = [ino, size, Number(ctime)].join();
  const isSettled = Date.now() - Number(ctime) >= CLOCK_GRAIN_MS;
  if (size > LARGEST_HASHED_FILE && !isFixedTime(ctime)) {
    return hashTag(asBytes(isSettled ? identity : crypto.randomUUID())!);
  }
  const key = [dev, identity, path].join();
  const known = fileTags.get(key);
  if (known) return known;
  const tag = withFile(
    path,
    { read: true },
    (file) => contentTag(size, (_, length) => readUpTo(file, length)),
  );
  if (!isSettled) return tag;
  if (fileTags.size >= MOST_FILE_TAGS) {
    fileTags.delete(fileTags.keys().next().value!);
  }
  fileTags.set(key, tag);
  tag.catch(() => fileTags.delete(key));
  return tag;
}

function blobEntity(blob: Blob): Entity {
  const read = async (offset: number, length: number): Promise<Uint8Array> =>
    new Uint8Array(await blob.slice(offset, offset + length).arrayBuffer());
  return {
    size: blob.size,
    type: blob.type || undefined,
    modified: blob instanceof File ? new Date(blob.lastModified) : undefined,
    etag() {
      if (!blobTags.has(blob)) blobTags.set(blob, contentTag(blob.size, read));
      return blobTags.get(blob)!;
    },
    read,
  };
}

async function fileEntity(path: string): Promise<Entity | 403 | 404> {
  let info: Deno.FileInfo;
  try {
    info = await Deno.stat(path);
    if (!info.isFile) return 404;
    (await Deno.open(path)).close();
  } catch (error) {
    if (error instanceof Deno.errors.PermissionDenied) return 403;
    const { code = "" } = error as { code?: string };
    const absent = /^(ENOENT|ENOTDIR|ENAMETOOLONG|ELOOP)$/.test(code);
    if (absent || path.includes("\0")) return 404;
    throw error;
  }
  const { size, ino } = info;
  const mtime = info.mtime ?? new Date(0);
  const changed = (): Error => new Error(`${path} changed while it was served`);
  // The file is opened on the first read, so that an unread response leaks nothing.
  let file: Deno.FsFile | undefined;
  let position = 0;
  const entity: Entity = {
    size,
    type: contentType(extname(path)),
    modified: info.mtime ?? undefined,
    etag: () =>
      isFixedTime(mtime)
        ? fixedTimeTag(path, info)
        : eTag({ size, mtime }, { weak: false }),
    async read(offset, length) {
      if (!file) {
        file = await Deno.open(path);
        await entity.check!();
      }
      if (offset !== position) await file.seek(offset, Deno.SeekMode.Start);
      const buffer = new Uint8Array(length);
      const count = await file.read(buffer);
      if (count === null) throw changed();
      position = offset + count;
      return buffer.subarray(0, count);
    },
    async check() {
      const now = await file!.stat();
      const same = now.size === size && now.ino === ino &&
        Number(now.mtime) === Number(mtime) &&
        (!isFixedTime(mtime) || Number(now.ctime) === Number(info.ctime));
      if (!same) throw changed();
    },
    close: () => file?.[Symbol.dispose](),
  };
  return entity;
}
