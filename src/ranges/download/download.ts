import { ignore } from "../../internal/errors.ts";
import { fromFileUrl } from "../../internal/std.ts";
import { DownloadError } from "../error.ts";
import { decodeAndVerify, type VerifiedFile } from "./decode_and_verify.ts";
import { fetchDelta } from "./delta.ts";
import { findName, type Located } from "./find_name.ts";
import {
  type DownloadOptions,
  type DownloadResult,
  type Naming,
  resolveSettings,
  type Settings,
} from "./options.ts";
import { Source } from "./source.ts";
import { Target } from "./target.ts";
import { DownloadLoop } from "./download_loop.ts";

/**
 * Downloads a URL into a file, over several connections, and resumes what an
 * earlier call left. The file gets its name only when it is whole and verified.
 * With `reuse`, it fetches only the blocks that local files lack. With `ranges`,
 * it patches those bytes of the file in place.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { download, serveRanges } from "@piecewise/http";
 *
 * const content = new Blob([new Uint8Array(1_000_000)]);
 * await using server = Deno.serve(
 *   { hostname: "127.0.0.1", port: 0 },
 *   (request) => serveRanges(request, content),
 * );
 *
 * const folder = await Deno.makeTempDir();
 * await download(`http://127.0.0.1:${server.addr.port}/`, `${folder}/zeros`);
 * assertEquals((await Deno.stat(`${folder}/zeros`)).size, 1_000_000);
 * await Deno.remove(folder, { recursive: true });
 * ```
 *
 * @param url What to fetch.
 * @param path The target. Its folder must exist.
 * @param options Connections, ranges, checks and limits.
 * @throws {DownloadError} If the file cannot be had, or is not right.
 */
export async function download(
  url: string | URL,
  path: string | URL,
  options: DownloadOptions = {},
): Promise<DownloadResult> {
  const settings = resolveSettings(url, options);
  const name = path instanceof URL ? fromFileUrl(path) : path;
  const { path: _, ...result } = await run(settings, () => ({ path: name }));
  return result;
}

/** Like `download`, into a folder and under the name that the first response suggests. */
export function downloadInto(
  url: string | URL,
  folder: string,
  nameOf: NonNullable<Naming["nameOf"]>,
  options: DownloadOptions & Pick<Naming, "onPath"> = {},
): Promise<DownloadResult & { path: string }> {
  const settings = {
    ...resolveSettings(url, options),
    nameOf,
    onPath: options.onPath,
  };
  return run(settings, (sources) => findName(folder, sources, settings));
}

async function run(
  settings: Settings,
  locate: (sources: Source[]) => Located | Promise<Located>,
): Promise<DownloadResult & { path: string }> {
  settings.signal.throwIfAborted();
  const sources = [settings.url, ...settings.mirrors].map((url) =>
    new Source(url, settings)
  );
  let given: Response | undefined;
  try {
    const { path, response } = await locate(sources);
    given = response;
    const target = await Target.open(path, settings);
    try {
      settings.onPath?.(target.path);
      const delta = settings.reuse &&
        await fetchDelta(target, sources, settings, given);
      const file = delta?.file ??
        await fetchVerified(
          target,
          sources,
          settings,
          delta?.hasAsked ? undefined : given,
        );
      await target.publish(file.path);
      return {
        length: file.length,
        written: target.written,
        ...delta && { reused: target.reused },
        ...delta?.notReused && { notReused: delta.notReused },
        path: target.path,
      };
    } catch (error) {
      await target.close();
      throw error;
    }
  } finally {
    given?.body?.cancel().catch(ignore);
    for (const { origin } of sources) origin.close();
  }
}

/** Fetches from all sources at once. After a wrong hash, which mixing them may cause, tries each alone. */
async function fetchVerified(
  target: Target,
  sources: Source[],
  settings: Settings,
  given: Response | undefined,
): Promise<VerifiedFile> {
  const isInherited = target.saved.size > 0;
  const together = new DownloadLoop(sources, target, settings);
  const attempt = async (
    loop: DownloadLoop,
    response?: Response,
  ): Promise<VerifiedFile | DownloadError> => {
    if (settings.ranges?.length !== 0) await loop.run(response);
    try {
      const finished = await decodeAndVerify(target, settings);
      settings.signal.throwIfAborted();
      return finished;
    } catch (error) {
      if (!(error instanceof DownloadError) || error.code === "too_large") {
        throw error;
      }
      await target.discard();
      return error;
    }
  };
  const first = await attempt(together, given);
  if (!(first instanceof DownloadError)) return first;
  const isSuspect = isInherited || together.guard.mayBeMixed;
  for (const source of sources.slice(isSuspect ? 0 : 1)) {
    source.forget();
    const alone = new DownloadLoop([source], target, {
      ...settings,
      isStrict: true,
    });
    const outcome = await attempt(alone).catch((error) => {
      // A mirror's failure must not hide the wrong hash that came first.
      if (error instanceof DownloadError && sources.length > 1) return error;
      throw error;
    });
    if (!(outcome instanceof DownloadError)) return outcome;
  }
  throw first;
}
