// Telling whether two responses come from the same version of a file.
import { codingsOf, parseHttpDate } from "../../internal/http.ts";
import { mediaTypeOf } from "../../multipart/headers/content_type.ts";
import { isFixedTime } from "../fixed_time.ts";

/** What a response says about the file's version. It is kept in resume files. */
export interface Version {
  etag?: string;
  lastModified?: string;
  /** The value for If-Range, if a validator is strong enough for it. */
  ifRange?: string;
  /** Whether `lastModified` is a strong validator beside a weak ETag, which forbids If-Range. */
  isDated?: boolean;
  /** The length as it is sent, with its codings. */
  length?: number;
  /** The media type. */
  type?: string;
  /** The content codings, in the order in which they were applied. */
  codings?: string[];
}

/** Reads the version from a response's headers. */
export function versionOf(
  headers: Headers,
  length: number | undefined,
): Version {
  const etag = headers.get("etag") || undefined;
  const lastModified = headers.get("last-modified") || undefined;
  const codings = codingsOf(headers);
  const type = mediaTypeOf(headers.get("content-type"));
  // A file can change twice within the second that Last-Modified names, and
  // two compressions of one file need not give the same bytes.
  const isSettled = codings.length === 0 &&
    !isFixedTime(parseHttpDate(lastModified)) &&
    parseHttpDate(headers.get("date")) - parseHttpDate(lastModified) >= 1000;
  const isWeak = etag?.startsWith("W/");
  return {
    etag,
    lastModified,
    ifRange: isWeak
      ? undefined
      : etag ?? (isSettled ? lastModified : undefined),
    isDated: (isWeak && isSettled) || undefined,
    length,
    type: /^$|byteranges$/.test(type) ? undefined : type,
    codings: codings.length > 0 ? codings : undefined,
  };
}

/** Whether responses that agree with `version` have the same bytes. */
export function isStrong(version: Version | undefined): boolean {
  return version?.ifRange !== undefined || version?.isDated === true;
}

/** Whether the two cannot be the same bytes, whatever vouches for them. */
export function differsInShape(known: Version, seen: Version): boolean {
  return disagree(known.length, seen.length) ||
    String(known.codings) !== String(seen.codings);
}

/** Whether anything in `seen` contradicts `known`. */
export function differs(known: Version, seen: Version): boolean {
  if (differsInShape(known, seen)) return true;
  if (known.isDated && known.lastModified !== seen.lastModified) return true;
  // The 206 to an If-Range must repeat the ETag, but may leave Last-Modified out.
  return known.etag === undefined
    ? disagree(known.lastModified, seen.lastModified)
    : known.etag !== seen.etag;
}

/** Whether both have one strong validator and one coding, and so must have one length. */
export function sharesValidator(known: Version, seen: Version): boolean {
  return isStrong(known) && isStrong(seen) &&
    !differs(known, { ...seen, length: undefined });
}

function disagree<T>(known: T | undefined, seen: T | undefined): boolean {
  return known !== undefined && seen !== undefined && known !== seen;
}
