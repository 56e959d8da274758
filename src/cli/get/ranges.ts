// `--range`.
import { show } from "../../internal/check_option.ts";
import type { ByteRange, DownloadOptions } from "../../ranges/mod.ts";
import { parseSize, UsageError } from "../arguments.ts";
import { RemoteFile } from "./remote_file.ts";

/** Reads lists of ranges. The last 500 bytes are `[-500, Infinity]`. */
export function readRanges(lists: string[]): ByteRange[] | undefined {
  if (lists.length === 0) return undefined;
  return lists.join().replace(/^bytes=/i, "").split(",").map((text) => {
    const [, from, to = ""] = /^([^-]*)-([^-]*)$/.exec(text.trim()) ?? [];
    const [first, last] = from
      ? [parseSize(from), to ? parseSize(to) : Infinity]
      : [-parseSize(to) || NaN, Infinity];
    if (Number.isSafeInteger(first) && first <= last && !(last % 1)) {
      return [first, last];
    }
    throw new UsageError(
      `--range must be FIRST-LAST, FIRST- or -COUNT: got ${show(text)}`,
    );
  });
}

/** Turns suffixes into offsets. If there are any, it asks for the `length`. */
export async function placeSuffixes(
  url: URL,
  options: DownloadOptions,
): Promise<{ ranges: DownloadOptions["ranges"]; length?: number }> {
  const { ranges } = options;
  if (!ranges?.some(([first]) => first < 0)) return { ranges };
  using remote = new RemoteFile(url, { ...options, ranges: undefined });
  await Array.fromAsync(remote.read([0, 0]));
  const { length } = remote;
  if (length === undefined) {
    throw new Error(
      "The server tells no length, so --range -COUNT cannot work",
    );
  }
  return {
    length,
    ranges: ranges.map(([first, last]) => [
      first < 0 ? Math.max(length + first, 0) : first,
      last,
    ]),
  };
}

/** Throws if suffixes were placed by another length than the file then had. */
export function checkLength(placedBy?: number, found?: number): void {
  if (placedBy === undefined || placedBy === (found ?? placedBy)) return;
  throw new Error(
    `The file changed from ${placedBy} to ${found} bytes, ` +
      "so these were not its last ones",
  );
}
