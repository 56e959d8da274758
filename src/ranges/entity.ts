// A path, a Blob or bytes, behind one interface for serving.
import { asBytes, toBase64 } from "../internal/bytes.ts";
import { contentType, eTag, extname, fromFileUrl } from "../internal/std.ts";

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

function blobEntity(blob: Blob): Entity {
  const read = async (offset: number, length: number): Promise<Uint8Array> =>
    new Uint8Array(await blob.slice(offset, offset + length).arrayBuffer());
  async function hash(): Promise<string> {
    let tags = "";
    for (let offset = 0; offset < blob.size; offset += HASHED_AT_ONCE) {
      tags += await hashTag(await read(offset, HASHED_AT_ONCE));
    }
    return await hashTag(asBytes(tags)!);
  }
  return {
    size: blob.size,
    type: blob.type || undefined,
    modified: blob instanceof File ? new Date(blob.lastModified) : undefined,
    etag() {
      if (!blobTags.has(blob)) blobTags.set(blob, hash());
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
    etag: () => eTag({ size, mtime }, { weak: false }),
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
        Number(now.mtime) === Number(mtime);
      if (!same) throw changed();
    },
    close: () => file?.[Symbol.dispose](),
  };
  return entity;
}
