// Tells a 200 that is the file from one that only looks like it.
import { printable } from "../../internal/printable.ts";
import { formatBytes } from "../../internal/std.ts";
import { DownloadError } from "../error.ts";
import type { ByteRange } from "../range_set.ts";
import { OPEN_END } from "./options.ts";
import { isStrong, sharesValidator, type Version } from "./version.ts";

/** An error message is taken to be no longer than this. */
const LONGEST_MESSAGE = 64 * 1024;
const MESSAGE_TYPE = /^text\/|[/+](json|xml)$/;

/**
 * Whether a 200 without Content-Range may hold only the range that was asked
 * for. Some servers and proxies cut the body and leave the status alone.
 */
export function mayBeSlice(
  seen: Version,
  [first, last]: ByteRange,
  known: Version | undefined,
): boolean {
  const { length } = seen;
  if (length !== undefined && known?.length !== undefined) {
    if (length === known.length) return false;
    if (sharesValidator(known, seen)) return true;
  }
  if (first === 0 && last >= OPEN_END) return false;
  if (length === undefined) return true;
  const span = last - first + 1;
  return first === 0 ? length === span : length <= span;
}

/** Whether an answer is more likely an error message than a new version of `known`. */
export function isStandIn(
  seen: Version,
  known: Version,
  isWhole: boolean,
): boolean {
  const { length, type = "" } = seen;
  if (length !== undefined && length === known.length) return false;
  const isOtherType = seen.type !== known.type;
  if (isWhole && !hasValidator(seen)) return hasValidator(known) || isOtherType;
  if ((length ?? 0) > LONGEST_MESSAGE) return false;
  // Frameworks put an ETag on all that they send, but a date only on files.
  const hasLostValidator = isWhole && isStrong(known) && !isStrong(seen) &&
    seen.lastModified === undefined && seen.etag !== `W/${known.etag}`;
  // A multipart response leaves the file's type unknown.
  return hasLostValidator || (isOtherType && MESSAGE_TYPE.test(type) &&
    (known.type !== undefined || !isStrong(seen)));
}

/** The error for an answer that came in place of the file. */
export function notTheFile(
  status: number,
  { length, type = "untyped data" }: Version,
  guess = "a sign-in page, an error message or a captive portal",
): DownloadError {
  const size = length === undefined ? "" : `${formatBytes(length)} of `;
  return new DownloadError(
    "not_the_file",
    `The server answered ${status} with ${size}${printable(type)} ` +
      `in place of the file, perhaps ${guess}`,
    { status },
  );
}

/** Whether a failure may be the server's answer to any Range header. */
export function mayBeAboutRange({ code, status = 0 }: DownloadError): boolean {
  return code === "invalid_range" ||
    [400, 403, 405, 406, 412, 416, 500, 501, 502, 503].includes(status);
}

function hasValidator({ etag, lastModified }: Version): boolean {
  return (etag ?? lastModified) !== undefined;
}
