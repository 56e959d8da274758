// Names a download that was given only a folder, with no request beyond its first.
import { ignore } from "../../internal/errors.ts";
import { basename, join } from "../../internal/std.ts";
import { startWatchdog } from "../../internal/time.ts";
import { DownloadError } from "../error.ts";
import { headersFor, stalledError } from "./exchange.ts";
import { lockIfPossible, withFile } from "../../internal/files.ts";
import type { Settings } from "./options.ts";
import { explainFolder, jobOf, parseResumeFile } from "./resume_file.ts";
import { RESUME_SUFFIX } from "./side_files.ts";
import type { Source } from "./source.ts";

/** A target's path, with the first response if it took one to name it. */
export type Located = { path: string; response?: Response };

/** Gives the path of an unfinished download of this URL, or else the first response and its name. */
export async function findName(
  folder: string,
  [first]: Source[],
  settings: Settings,
): Promise<Located> {
  const earlier = await findUnfinished(folder, settings);
  if (earlier) return { path: join(folder, earlier) };
  const response = await open(first, settings);
  // After a failure the URL gives a provisional name. The download loop retries, and then renames.
  const named = response?.ok
    ? response
    : Object.defineProperty(new Response(), "url", {
      value: settings.url.href,
    });
  return { path: join(folder, settings.nameOf!(named)), response };
}

async function findUnfinished(
  folder: string,
  settings: Settings,
): Promise<string | undefined> {
  const { link, place } = jobOf(settings);
  let similar: string | undefined;
  const entries = await Array.fromAsync(Deno.readDir(folder)).catch((error) => {
    throw explainFolder(error, folder);
  });
  for (const { name, isFile } of entries) {
    if (!isFile || !name.endsWith(RESUME_SUFFIX)) continue;
    const text = await Deno.readTextFile(join(folder, name)).catch(ignore);
    for (const part of parseResumeFile(text ?? "")) {
      if (typeof part.stem !== "string" || part.slot === undefined) continue;
      if (part.link === link) return basename(part.stem);
      if (part.place === place && await isIdle(join(folder, name))) {
        similar = basename(part.stem);
      }
    }
  }
  return similar;
}

function isIdle(resumePath: string): Promise<boolean> {
  return withFile(resumePath, { read: true }, lockIfPossible)
    .catch(() => false);
}

async function open(
  { origin }: Source,
  { signal, stallTimeoutMs, reuse }: Settings,
): Promise<Response | undefined> {
  const stall = new AbortController();
  const watchdog = startWatchdog(
    stallTimeoutMs,
    () => stall.abort(stalledError(stallTimeoutMs)),
  );
  try {
    return await origin.get(
      headersFor(reuse ? "bytes=0-0" : "bytes=0-"),
      AbortSignal.any([signal, stall.signal]),
    );
  } catch (error) {
    if (error instanceof DownloadError) return undefined;
    throw error;
  } finally {
    watchdog.stop();
  }
}
