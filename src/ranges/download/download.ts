import { fromFileUrl } from "../../internal/std.ts";
import { DownloadError } from "../error.ts";
import { verify } from "./checksum.ts";
import {
  type DownloadOptions,
  type DownloadResult,
  resolveSettings,
  type Settings,
} from "./options.ts";
import { Origin } from "./origin.ts";
import { Target } from "./target.ts";
import { Transfer } from "./transfer.ts";

/**
 * Downloads a URL into a file, over several connections, and resumes what an
 * earlier call left. The file gets its name only when it is whole and verified.
 * With `ranges`, it patches those bytes of the file in place.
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
  settings.signal.throwIfAborted();
  const target = await Target.open(
    path instanceof URL ? fromFileUrl(path) : path,
    settings,
  );
  try {
    const origin = new Origin(settings.url, settings);
    await fetchVerified(target, origin, settings).finally(() => origin.close());
    await target.publish();
  } catch (error) {
    await target.abandon();
    throw error;
  }
  return { length: target.remote?.length, written: target.written };
}

async function fetchVerified(
  target: Target,
  origin: Origin,
  settings: Settings,
): Promise<void> {
  const { ranges, checksum, retries, signal } = settings;
  // What an earlier run left may be stale or damaged, which costs no retry.
  let isInherited = target.saved.size > 0;
  for (let restarts = 0;; isInherited = false) {
    try {
      if (ranges?.length !== 0) {
        await new Transfer(target, origin, settings).run();
      }
      const claims = [checksum, ranges ? undefined : target.digest];
      await verify(
        target.dataPath,
        claims.filter((claim) => claim !== undefined),
        signal,
      );
      return signal.throwIfAborted();
    } catch (error) {
      const code = error instanceof DownloadError && error.code;
      if (code !== "changed" && code !== "checksum") throw error;
      await target.restart(undefined);
      if (!isInherited && (code === "checksum" || ++restarts > retries)) {
        throw error;
      }
    }
  }
}
