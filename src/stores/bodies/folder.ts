// Keeps objects as files in a folder that several processes may share.
import { show } from "../../internal/check_option.ts";
import { ignore } from "../../internal/errors.ts";
import { isDiskFull } from "../../internal/files.ts";
import { NoRoom } from "../conventions.ts";
import type { BucketBodies, BucketObject } from "./contract.ts";

/** Options for {@linkcode FileBodies}. */
export interface FileBodiesOptions {
  /** A folder for these objects alone, on a file system with hard links. It is made if missing. */
  dir: string | URL;
}

/** One part of a name, between slashes. */
const PART = /^(?!\.\.?$)[\w.-]+$/;
/** Files are written in this folder, whose name no object can have. */
const DRAFTS = "~drafts";
/** A put ends within ten minutes, so the writer of an older draft has died. */
const DRAFT_LIFE_MS = 600_000;
/** How often a put makes its folder again, after others removed it for being empty. */
const FOLDER_TRIES = 100;

const fs = () => globalThis.process.getBuiltinModule("node:fs").promises;

/**
 * Keeps a store's objects in a folder, which the processes of one machine may
 * share, as under `deno serve --parallel`.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { FileBodies } from "@piecewise/http/bucket";
 *
 * const dir = await Deno.makeTempDir();
 * const bodies = new FileBodies({ dir });
 * assertEquals(await bodies.create("a/b", new Uint8Array(1)), true);
 * assertEquals(await bodies.create("a/b", new Uint8Array(2)), false);
 * await Deno.remove(dir, { recursive: true });
 * ```
 */
export class FileBodies implements BucketBodies {
  #dir: string;
  #sweptAt = -Infinity;

  /** Throws a `TypeError` that names a bad option. It touches no file. */
  constructor(options: FileBodiesOptions) {
    const dir = options?.dir;
    if (!globalThis.process?.getBuiltinModule) {
      throw new TypeError("FileBodies needs Deno, Bun, or Node 20.16 or later");
    }
    if (!(dir instanceof URL) && (typeof dir !== "string" || dir === "")) {
      throw new TypeError(`Option dir must be a path: got ${show(dir)}`);
    }
    this.#dir = globalThis.process.getBuiltinModule("node:path").resolve(
      /^file:\/\//.test(`${dir}`) || dir instanceof URL
        ? globalThis.process.getBuiltinModule("node:url").fileURLToPath(dir)
        : dir,
    );
  }

  /** Stores an object. */
  put(name: string, bytes: Uint8Array): Promise<void> {
    return this.#write(name, bytes, "rename");
  }

  /** Stores an object only if there is none of that name, and says whether it did. */
  async create(name: string, bytes: Uint8Array): Promise<boolean> {
    try {
      await this.#write(name, bytes, "link");
      return true;
    } catch (error) {
      if (hasCode(error, "EEXIST")) return false;
      throw error;
    }
  }

  /** Gives an object's bytes, by default all of them, or nothing if it is missing. */
  async get(
    name: string,
    { start, end }: { start: number; end: number } = {
      start: 0,
      end: Infinity,
    },
  ): Promise<Uint8Array | undefined> {
    const file = await fs().open(this.#pathOf(name)).catch(ignoreMissing);
    if (!file) return undefined;
    try {
      const { size } = await file.stat();
      const bytes = new Uint8Array(Math.max(0, Math.min(end, size) - start));
      for (let at = 0; at < bytes.length;) {
        const read = await file.read(bytes, at, bytes.length - at, start + at);
        if (read.bytesRead === 0) return bytes.subarray(0, at);
        at += read.bytesRead;
      }
      return bytes;
    } finally {
      await file.close();
    }
  }

  /** Removes an object, if it is there, and the folders that this leaves empty. */
  async delete(name: string): Promise<void> {
    await fs().unlink(this.#pathOf(name)).catch(ignoreMissing);
    await this.#prune(folderOf(name));
  }

  /** Gives the objects whose names start with `prefix`, in order of name. */
  async *list(prefix: string): AsyncGenerator<BucketObject> {
    const folder = folderOf(prefix);
    const path = folder ? this.#pathOf(folder) : this.#dir;
    const entries = await fs().readdir(path, { withFileTypes: true })
      .catch(ignoreMissing);
    // A process that died in a put or a delete may have left the folder empty.
    if (entries?.length === 0) await this.#prune(folder);
    const names = (entries ?? []).filter(({ name }) => PART.test(name))
      .map((entry) =>
        (folder && `${folder}/`) + entry.name + (entry.isDirectory() ? "/" : "")
      ).filter((name) => name.startsWith(prefix)).sort();
    for (const name of names) {
      if (name.endsWith("/")) yield* this.list(name);
      else {
        const info = await fs().stat(this.#pathOf(name)).catch(ignoreMissing);
        if (!info) continue;
        yield { name, size: info.size, storedAt: Math.floor(info.mtimeMs) };
      }
    }
  }

  /** Writes a draft to the disk, and then gives it its name in one step. */
  async #write(
    name: string,
    bytes: Uint8Array,
    publish: "rename" | "link",
  ): Promise<void> {
    const path = this.#pathOf(name);
    const draft = `${this.#dir}/${DRAFTS}/${crypto.randomUUID()}`;
    await this.#sweepDrafts();
    try {
      const file = await inFolder(draft, () => fs().open(draft, "wx", 0o600));
      try {
        await file.writeFile(bytes);
        await file.datasync();
      } finally {
        await file.close();
      }
      await inFolder(path, () => fs()[publish](draft, path));
    } catch (cause) {
      if (!hasCode(cause, "ENOSPC", "EDQUOT") && !isDiskFull(cause)) {
        throw cause;
      }
      throw new NoRoom("The disk of the FileBodies is full", { cause });
    } finally {
      await fs().unlink(draft).catch(ignore);
    }
  }

  async #sweepDrafts(): Promise<void> {
    const now = Date.now();
    if (now - this.#sweptAt < DRAFT_LIFE_MS) return;
    this.#sweptAt = now;
    const drafts = `${this.#dir}/${DRAFTS}`;
    for (const name of await fs().readdir(drafts).catch(() => [])) {
      const info = await fs().stat(`${drafts}/${name}`).catch(ignore);
      if (!info || now - info.mtimeMs < DRAFT_LIFE_MS) continue;
      await fs().unlink(`${drafts}/${name}`).catch(ignore);
    }
  }

  /** Removes a folder and then its parents, for as long as they are empty. */
  async #prune(folder: string): Promise<void> {
    try {
      for (; folder; folder = folderOf(folder)) {
        await fs().rmdir(this.#pathOf(folder));
      }
    } catch { /* The folder is in use, or another process has removed it. */ }
  }

  #pathOf(name: string): string {
    if (name.split("/").every((part) => PART.test(part))) {
      return `${this.#dir}/${name}`;
    }
    throw new TypeError(`Not the name of an object: ${show(name)}`);
  }
}

/** Runs `action`, and makes the folder of `path` if the action misses it. */
async function inFolder<T>(path: string, action: () => Promise<T>): Promise<T> {
  for (let tries = 0;; tries++) {
    try {
      if (tries > 0) await makeFolder(folderOf(path));
      return await action();
    } catch (error) {
      if (!hasCode(error, "ENOENT") || tries === FOLDER_TRIES) throw error;
    }
  }
}

async function makeFolder(path: string): Promise<void> {
  try {
    await fs().mkdir(path, { recursive: true, mode: 0o700 });
  } catch (error) {
    // Runtimes give these codes when another process removes a folder midway.
    // If a file is really in the way, the next use of the folder says so.
    if (!hasCode(error, "EEXIST", "ENOTDIR")) throw error;
  }
}

function folderOf(name: string): string {
  return name.slice(0, Math.max(0, name.lastIndexOf("/")));
}

function hasCode(error: unknown, ...codes: string[]): boolean {
  return codes.includes((error as { code: string })?.code);
}

function ignoreMissing(error: unknown): undefined {
  if (!hasCode(error, "ENOENT", "ENOTDIR")) throw error;
}
