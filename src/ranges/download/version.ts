// Telling whether two responses come from the same version of a file.
import { parseHttpDate } from "../../internal/http.ts";

/** What a response says about the file's version. It is kept in resume files. */
export interface Version {
  etag?: string;
  lastModified?: string;
  /** The value for If-Range, if a validator is strong enough for it. */
  ifRange?: string;
  length?: number;
}

/** Reads the version from a response's headers. */
export function versionOf(
  headers: Headers,
  length: number | undefined,
): Version {
  const etag = headers.get("etag") || undefined;
  const lastModified = headers.get("last-modified") || undefined;
  // A file can change twice within the second that Last-Modified names.
  const settled =
    parseHttpDate(headers.get("date")) - parseHttpDate(lastModified) >= 1000;
  const ifRange = etag === undefined
    ? settled ? lastModified : undefined
    : etag.startsWith("W/")
    ? undefined
    : etag;
  return { etag, lastModified, ifRange, length };
}

/** Whether anything in `seen` contradicts `known`. */
export function differs(known: Version, seen: Version): boolean {
  const disagree = (name: "length" | "lastModified"): boolean =>
    known[name] !== undefined && seen[name] !== undefined &&
    known[name] !== seen[name];
  // A 206 must repeat the ETag, but may leave Last-Modified out.
  return disagree("length") ||
    (known.etag === undefined
      ? disagree("lastModified")
      : known.etag !== seen.etag);
}
