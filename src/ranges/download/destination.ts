// Where a finished file goes, and what it takes over from the file that it replaces.
import { ignore } from "../../internal/errors.ts";
import { parseHttpDate } from "../../internal/http.ts";
import { basename, dirname, join } from "../../internal/std.ts";
import { DownloadError } from "../error.ts";
import type { Settings } from "./options.ts";
import type { Version } from "./version.ts";

/** The limit of Linux. */
const MOST_LINKS = 40;
const ABSOLUTE_PATH = /^([a-z]:)?[\\/]/i;
const OWNER_ONLY = 0o600;

/** The path at the end of any symbolic links, whether or not a file is there. */
export async function followLinks(start: string): Promise<string> {
  let path = start;
  for (let count = 0; count <= MOST_LINKS; count++) {
    if (!(await Deno.lstat(path).catch(ignore))?.isSymlink) return path;
    const link = await Deno.readLink(path);
    // The system must resolve each "..", because a folder on the way may be a link too.
    const next = ABSOLUTE_PATH.test(link) ? link : `${dirname(path)}/${link}`;
    const folder = await Deno.realPath(dirname(next)).catch(ignore);
    path = folder ? join(folder, basename(next)) : next;
  }
  throw new DownloadError("exists", `${start} is a loop of symbolic links`);
}

/** Throws if something at `path` must not be replaced. */
export async function checkReplaceable(
  path: string,
  { overwrite, ranges }: Settings,
): Promise<void> {
  const existing = await Deno.lstat(path).catch(ignore);
  if (existing?.isDirectory) {
    throw new DownloadError("exists", `${path} is a folder`);
  }
  if (!existing || ranges) return;
  if (!existing.isFile && !existing.isSymlink) {
    throw new DownloadError("exists", `${path} is not a regular file`);
  }
  if (overwrite) return;
  throw new DownloadError(
    "exists",
    `${path} exists: set overwrite to replace it`,
  );
}

/** The mode for a file that is to replace `path`. It is private until it is whole, if `path` exists. */
export async function workingModeFor(
  path: string,
): Promise<number | undefined> {
  return (await Deno.lstat(path).catch(ignore))?.isFile
    ? OWNER_ONLY
    : undefined;
}

/** Gives the file at `path` the owner and permissions of `replaced`, as far as the system allows. */
export async function inheritAccess(
  path: string,
  replaced: string,
): Promise<void> {
  const old = await Deno.lstat(replaced).catch(ignore);
  if (!old?.isFile || old.mode === null) return;
  // Only root may give a file away, and some disks have neither owners nor modes.
  await Deno.chown(path, old.uid, old.gid)
    .catch(() => Deno.chown(path, null, old.gid)).catch(ignore);
  await Deno.chmod(path, old.mode & 0o777).catch(ignore);
}

/** Dates the file at `path` by the version's Last-Modified, if it has one. */
export async function setTime(
  path: string,
  version: Version | undefined,
): Promise<void> {
  const time = parseHttpDate(version?.lastModified);
  if (time >= 0) await Deno.utime(path, new Date(), new Date(time));
}
