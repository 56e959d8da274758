// What is kept of an unfinished send. docs/cli.md has the format.
import { ignore } from "../../internal/errors.ts";
import { lockIfPossible } from "../../internal/files.ts";
import { join } from "../../internal/std.ts";
import { randomBoundary } from "../../multipart/encode/boundary.ts";
import { print } from "../terminal.ts";

const VERSION = 1;
/** A day more than a `FileStore` keeps a transfer. */
const STALE_MS = 8 * 24 * 3_600_000;
const FILE_NAME = /^[\da-f]{64}\.json$/;

interface Secrets {
  key: string;
  boundary: string;
}

/** The secrets of one send, in a file that is locked while the send runs. */
export class Bookmark implements Disposable {
  readonly resumeKey: string;
  /** The boundary, if the body is a form. */
  readonly boundary: string;
  /** Whether an earlier command wrote the file. */
  readonly isOld: boolean;
  #path: string;
  #file: Deno.FsFile;

  private constructor(path: string, file: Deno.FsFile, saved?: Secrets) {
    this.resumeKey = saved?.key ?? crypto.randomUUID();
    this.boundary = saved?.boundary ?? randomBoundary();
    this.isOld = saved !== undefined;
    this.#path = path;
    this.#file = file;
  }

  /** Finds or writes the bookmark of the send that `identity` describes. */
  static async open(identity: unknown, restart: boolean): Promise<Bookmark> {
    const folder = join(stateFolder(), "piecewise", "sends");
    await Deno.mkdir(folder, { recursive: true, mode: 0o700 });
    await removeStale(folder);
    const json = new TextEncoder().encode(JSON.stringify(identity));
    const hash = new Uint8Array(await crypto.subtle.digest("SHA-256", json));
    const path = join(folder, `${hash.toHex()}.json`);
    const file = await lock(path, { create: true, mode: 0o600 });
    if (!file) throw new Error("the same send is running already");
    try {
      const saved = restart ? undefined : await readSecrets(file, path);
      const bookmark = new Bookmark(path, file, saved);
      if (saved) await file.utime(new Date(), new Date());
      else await bookmark.#write();
      return bookmark;
    } catch (error) {
      file.close();
      throw error;
    }
  }

  /** Removes the file, so that the same command is a new send. */
  async forget(): Promise<void> {
    // An empty file counts as none, should the folder refuse the removal.
    await this.#file.truncate();
    await Deno.remove(this.#path).catch(ignore);
  }

  /** Frees the lock. */
  [Symbol.dispose](): void {
    this.#file.close();
  }

  async #write(): Promise<void> {
    const { resumeKey: key, boundary } = this;
    const json = JSON.stringify({ version: VERSION, key, boundary });
    await this.#file.truncate();
    await this.#file.seek(0, Deno.SeekMode.Start);
    await print(`${json}\n`, this.#file);
    await this.#file.syncData();
  }
}

function stateFolder(): string {
  const chosen = Deno.env.get("XDG_STATE_HOME") ?? "";
  // The XDG specification says to ignore a relative path.
  if (/^([a-z]:)?[\\/]/i.test(chosen)) return chosen;
  const { os } = Deno.build;
  const name = os === "windows" ? "LOCALAPPDATA" : "HOME";
  const base = Deno.env.get(name);
  if (!base) throw new Error(`neither XDG_STATE_HOME nor ${name} is set`);
  if (os === "windows") return base;
  return join(
    base,
    os === "darwin" ? "Library/Application Support" : ".local/state",
  );
}

/** Gives nothing if another process has the file. */
async function lock(
  path: string,
  options?: Deno.OpenOptions,
): Promise<Deno.FsFile | undefined> {
  const file = await Deno.open(path, { read: true, write: true, ...options });
  // Its last holder may have removed it before we got the lock.
  if (await lockIfPossible(file) && (await file.stat()).nlink !== 0) {
    return file;
  }
  file.close();
}

/** Gives nothing if the file is new or damaged. */
async function readSecrets(
  file: Deno.FsFile,
  path: string,
): Promise<Secrets | undefined> {
  const buffer = new Uint8Array(4096);
  const length = await file.read(buffer) ?? 0;
  const { version, key, boundary } =
    await new Response(buffer.subarray(0, length)).json().catch(ignore) ?? {};
  if (version > VERSION) throw new Error(`${path} is from a later release`);
  const isWhole = version === VERSION &&
    [key, boundary].every((text) =>
      typeof text === "string" && /^[\w-]{16,70}$/.test(text)
    );
  return isWhole ? { key, boundary } : undefined;
}

async function removeStale(folder: string): Promise<void> {
  const isStale = ({ mtime }: Deno.FileInfo): boolean =>
    Date.now() - (mtime?.getTime() ?? Infinity) > STALE_MS;
  for await (const { name, isFile } of Deno.readDir(folder)) {
    if (!isFile || !FILE_NAME.test(name)) continue;
    const path = join(folder, name);
    try {
      // Locking a fresh one, even briefly, could turn its own send away.
      if (!isStale(await Deno.stat(path))) continue;
      using file = await lock(path);
      if (file) await Deno.remove(path);
    } catch {
      // Another send has removed it first.
    }
  }
}
