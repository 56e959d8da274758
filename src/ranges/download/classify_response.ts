// Classifies a response by what it means for a download, without changing any state.
import { parseHttpDate } from "../../internal/http.ts";
import { invalidRange, type Layout, layoutOf, statusError } from "../layout.ts";
import type { ByteRange } from "../range_set.ts";
import { type Checksum, parseReprDigest } from "./checksum.ts";
import { isStandIn, mayBeSlice, notTheFile } from "./doubts.ts";
import {
  differs,
  differsInShape,
  isStrong,
  sharesValidator,
  type Version,
  versionOf,
} from "./version.ts";

/** What the request asked for, and what the download knew before the response. */
interface Expectation {
  /** How many ranges the request named. */
  rangesAsked: number;
  /** The first of them. */
  asked: ByteRange;
  isPatch: boolean;
  /** The version that is being saved. */
  remote: Version | undefined;
  /** That version as this server describes it, if it has been shown to have it. */
  own: Version | undefined;
  /** The server's own hash of that version. */
  digest: Checksum | undefined;
  /** Whether the caller's checksum will find a mix of versions. */
  isVouchedFor: boolean;
  /** Whether a web page would be a surprise, because the saved work is of another type. */
  expectsNoPage: boolean;
  /** The server's clock when this download first got that version. */
  begunAt: number | undefined;
  /** Whether `fetch` is known to leave a 200's coding alone. */
  isRaw: boolean;
}

/** A response that carries bytes of some file. */
export interface FileContent {
  layout: Layout;
  version: Version;
  digest: Checksum | undefined;
}

/** What to do with a response. */
type Classification =
  | ({ kind: Match } & FileContent)
  /** Ask again: for fewer ranges, from the start, or without a range. */
  | { kind: "fewer" | "fromStart" | "whole" }
  /** A 200 of another version may be only a slice of it, so ask from the start. */
  | { kind: "doubted" }
  /** The ranges of a patch lie beyond this length. */
  | { kind: "pastEnd"; length: number };

/**
 * How a response's version compares with the one being saved. An `"unproven"` one
 * agrees, but its server's bytes have not been compared yet. An `"unsure"` one may
 * be the same bytes under another validator, as from another node of a CDN.
 */
type Match = "same" | "unproven" | "unsure" | "new";

/** What servers answer to a request for more ranges than they will give. */
const REFUSALS = [400, 413, 416, 431, 501];
const PAGE_TYPES = ["text/html", "application/xhtml+xml"];

/** Whether a version is a web page. */
export function isPage({ type = "" }: Version): boolean {
  return PAGE_TYPES.includes(type);
}

/** Says what to do with a response, or throws a `DownloadError` for a response that is of no use. */
export function classifyResponse(
  response: Pick<Response, "status" | "headers">,
  known: Expectation,
): Classification {
  const { status, headers } = response;
  const { rangesAsked, asked, isPatch, remote, own } = known;
  if (rangesAsked > 1 && REFUSALS.includes(status)) return { kind: "fewer" };
  const layout = layoutOf(response, known.isRaw);
  if (layout.kind === "nothing") {
    return classifyEmpty(status, layout.total, known);
  }
  if (rangesAsked === 0 && layout.kind !== "whole") {
    throw invalidRange("it is partial, though the whole file was asked for");
  }

  const version = versionOf(headers, layout.total);
  const digest = version.codings ? undefined : parseReprDigest(headers);
  const kind = compare(version, digest, layout, known);
  if (kind === "new" || kind === "unsure" || isPage(version)) {
    checkIsFile(status, version, layout, known);
  }
  if (layout.kind === "whole" && rangesAsked > 1) return { kind: "fewer" };
  if (layout.kind === "whole" && !headers.has("content-range")) {
    if (rangesAsked > 0 && mayBeSlice(version, asked, own ?? remote)) {
      const isOther = remote && asked[0] > 0 &&
        differs(own ?? remote, { ...version, length: undefined });
      return { kind: isOther ? "doubted" : "whole" };
    }
    const isCut = own?.etag !== undefined && sharesValidator(own, version) &&
      (version.length ?? Infinity) < (own.length ?? 0);
    if (isCut) throw notTheFile(status, version, "a piece that a cache kept");
  }
  const isComplete = layout.kind === "whole" ||
    (layout.kind === "range" && layout.first === 0 &&
      layout.last + 1 === layout.total);
  const canJoin = (kind === "new" ? version : remote!).length !== undefined &&
    (kind !== "new" || isStrong(version) || known.isVouchedFor ||
      digest !== undefined);
  if (!isPatch && !isComplete && !canJoin) return { kind: "whole" };
  return { kind, layout, version, digest };
}

function classifyEmpty(
  status: number,
  length: number | undefined,
  { rangesAsked, isPatch, remote }: Expectation,
): Classification {
  if (status !== 416 || rangesAsked === 0) throw statusError(status);
  // The file may have shrunk. Only its bytes can show that.
  if (length !== undefined && (remote?.length ?? length) !== length) {
    return { kind: length > 0 || isPatch ? "fromStart" : "whole" };
  }
  if (isPatch && length !== undefined) return { kind: "pastEnd", length };
  if (length === 0) return { kind: "whole" };
  throw statusError(status);
}

function compare(
  seen: Version,
  digest: Checksum | undefined,
  layout: Layout,
  known: Expectation,
): Match {
  const { remote, own, isPatch } = known;
  if (!remote || differsInShape(remote, seen)) return "new";
  const isComparable = digest && digest.algorithm === known.digest?.algorithm;
  if (isComparable && digest.hex !== known.digest!.hex) return "new";
  const isVouchedFor = known.isVouchedFor || isComparable;
  const agrees = !differs(own ?? remote, seen);
  const isClaimed = agrees && isStrong(own ?? remote) && isStrong(seen);
  const isCheckable = known.isVouchedFor && seen.length !== undefined &&
    seen.length === remote.length;
  // Without a strong validator or a checksum, a whole file replaces all.
  if (layout.kind === "whole" && !isClaimed && !isCheckable) {
    return isStrong(remote) && isStrong(seen) && !hasChanged(seen, known)
      ? "unsure"
      : "new";
  }
  if (!own) {
    return (isClaimed || isVouchedFor) && seen.length !== undefined
      ? "unproven"
      : "new";
  }
  if (agrees) return isPatch || isVouchedFor || isStrong(own) ? "same" : "new";
  if (hasChanged(seen, known)) return "new";
  return isVouchedFor && !isPatch ? "same" : "unsure";
}

/** Whether the file was modified during this download, which may have corrupted an open response. */
function hasChanged(
  { lastModified }: Version,
  { own, begunAt }: Expectation,
): boolean {
  return lastModified !== own?.lastModified &&
    parseHttpDate(lastModified) >= (begunAt ?? Infinity);
}

/** Throws for what looks like a sign-in page, a captive portal or an error sent as 200. */
function checkIsFile(
  status: number,
  seen: Version,
  { kind }: Layout,
  { remote, expectsNoPage }: Expectation,
): void {
  if (
    (expectsNoPage && isPage(seen)) ||
    (remote && isStandIn(seen, remote, kind === "whole"))
  ) throw notTheFile(status, seen);
}
