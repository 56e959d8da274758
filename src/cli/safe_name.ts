// File names that a peer suggests.
import { UNPRINTABLE } from "../internal/printable.ts";

/** Leaves room for a suffix within the usual limit of 255. */
const MOST_BYTES = 200;
const WINDOWS_DEVICE = /^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/i;

/**
 * The last segment of `suggested`, as a name that is no path, hidden file, flag
 * or device on any system. Gives nothing if none of it is left.
 */
export function safeName(suggested: string | undefined): string | undefined {
  const name = (suggested ?? "").split(/[\\/]/).at(-1)!
    .replace(UNPRINTABLE, "_").replace(/[<>:"|?*]/g, "_")
    .replace(/^[\s.~-]+/, "");
  const extension = /\.\w{1,10}$/.exec(name)?.[0] ?? "";
  const stem = name.slice(0, name.length - extension.length);
  const room = new Uint8Array(MOST_BYTES - extension.length);
  const { read } = new TextEncoder().encodeInto(stem, room);
  const short = (stem.slice(0, read) + extension).replace(/[\s.]+$/, "");
  return (WINDOWS_DEVICE.test(short) ? `_${short}` : short) || undefined;
}
