// Flags of `get` that cannot work together.
import type { DownloadOptions } from "../../ranges/mod.ts";
import { UsageError } from "../arguments.ts";
import { Outlet } from "./outlet.ts";
import type { Destination } from "./to_file.ts";

/** Throws a `UsageError` that names the first flags in conflict. */
export function checkCombination(
  urls: URL[],
  destination: Destination | Outlet,
  options: DownloadOptions,
): void {
  const { checksum, mirrors, ranges, overwrite, reuse, index, keepTime } =
    options;
  const isSeveral = urls.length > 1;
  const isStream = destination instanceof Outlet;
  const isDisk = isStream && destination.isDisk;
  const needsFile = "needs a file, not --output -, a pipe or a device";
  const conflicts: [applies: unknown, message: string][] = [
    [
      isSeveral && (checksum || mirrors?.length),
      "--checksum and --mirror are for one URL: pass its copies as --mirror",
    ],
    [
      isSeveral && (isStream ? isDisk : !destination.isFolder),
      "With several URLs, --output must be a folder, a pipe or -",
    ],
    [isStream && mirrors?.length, `--mirror ${needsFile}`],
    [
      isStream && ranges && checksum,
      "--checksum needs the whole file, not --range",
    ],
    [isStream && reuse, `--reuse ${needsFile}`],
    [isStream && keepTime, `--remote-time (-R) ${needsFile}`],
    [ranges && reuse, "--reuse needs the whole file, not --range"],
    [
      ranges && keepTime,
      "--remote-time (-R) needs the whole file, not --range",
    ],
    [index && !reuse, "--index needs --reuse FILE"],
    [index && isSeveral, "--index is for one URL"],
    [isDisk && ranges, "--range cannot patch a disk"],
    [isDisk && !overwrite, "--output is a disk: pass --overwrite to write it"],
  ];
  const conflict = conflicts.find(([applies]) => applies);
  if (conflict) throw new UsageError(conflict[1]);
}
