import {
  checkCallback,
  checkInteger,
  checkLimit,
  show,
} from "../../internal/check_option.ts";
import { type ByteRange, RangeSet } from "../range_set.ts";
import { type Checksum, parseChecksum } from "./checksum.ts";

/** How far a download has come. */
export interface DownloadProgress {
  /** Bytes on disk, with those of earlier runs. A restart sets it back. */
  bytes: number;
  /** Bytes wanted in all, once known. */
  totalBytes: number | undefined;
  /** The length of the remote file, once known. */
  length: number | undefined;
  /** The ranges on disk at the moment that this is read. */
  readonly ranges: ByteRange[];
}

/** What a download did. */
export interface DownloadResult {
  /** The length of the remote file. With `ranges`, a server may not tell it. */
  length: number | undefined;
  /** Bytes that this run wrote. */
  written: number;
}

/** Options for {@linkcode download}. */
export interface DownloadOptions {
  /**
   * Most connections at once.
   * @default {4}
   */
  connections?: number;
  /**
   * Fetches only these `[first, last]` pairs, and patches the target in place.
   * `last` may be `Infinity`.
   */
  ranges?: readonly Readonly<ByteRange>[];
  /** The whole file's hash, as `sha256:<hex>`. Also md5, sha1, sha384 and sha512. */
  checksum?: string;
  /** Headers for every request. */
  headers?: HeadersInit;
  /**
   * How many failures in a row, with no progress between, are tried again.
   * @default {5}
   */
  retries?: number;
  /**
   * A request that brings nothing for this long has failed.
   * @default {30_000}
   */
  stallTimeoutMs?: number;
  /**
   * Refuses a file, or a set of `ranges`, with more bytes than this.
   * @default {Infinity}
   */
  maxBytes?: number;
  /**
   * Replaces a target that exists.
   * @default {false}
   */
  overwrite?: boolean;
  /** Stops the download, and leaves it resumable. */
  signal?: AbortSignal;
  /** Called after each write. */
  onProgress?: (progress: DownloadProgress) => void;
  /** Makes each request, in place of `fetch`. */
  fetch?: (url: string, init: RequestInit) => Promise<Response>;
}

/** The options, checked and with their defaults. */
export interface Settings
  extends Pick<DownloadOptions, "overwrite" | "onProgress" | "fetch"> {
  url: URL;
  headers: Headers;
  connections: number;
  ranges: ByteRange[] | undefined;
  checksum: Checksum | undefined;
  retries: number;
  stallTimeoutMs: number;
  maxBytes: number;
  signal: AbortSignal;
}

/** Stands for the end of a file whose length is not known. */
export const OPEN_END = Number.MAX_SAFE_INTEGER - 1;

/** Checks the arguments and fills in the defaults. */
export function resolveSettings(
  input: string | URL,
  options: DownloadOptions,
): Settings {
  const url = URL.parse(input);
  if (!url || !/^https?:$/.test(url.protocol)) {
    throw new TypeError("The URL must start with http:// or https://");
  }
  url.hash = "";
  const headers = new Headers(options.headers);
  if (headers.has("range")) {
    throw new TypeError(
      "Option headers must have no Range: use the ranges option",
    );
  }
  const { checksum, ranges } = options;
  return {
    url,
    headers,
    connections: checkInteger("connections", options.connections ?? 4),
    ranges: ranges && new RangeSet(ranges.map(checkRange)).list(),
    checksum: checksum === undefined ? undefined : parseChecksum(checksum),
    retries: checkLimit("retries", options.retries ?? 5, 0),
    stallTimeoutMs: checkLimit(
      "stallTimeoutMs",
      options.stallTimeoutMs ?? 30_000,
    ),
    maxBytes: checkLimit("maxBytes", options.maxBytes ?? Infinity, 0),
    overwrite: options.overwrite,
    signal: options.signal ?? new AbortController().signal,
    onProgress: checkCallback("onProgress", options.onProgress),
    fetch: checkCallback("fetch", options.fetch),
  };
}

function checkRange(range: Readonly<ByteRange>): ByteRange {
  const [first, last] = [range?.[0], Math.min(range?.[1], OPEN_END)];
  if (
    Number.isInteger(first) && Number.isInteger(last) && 0 <= first &&
    first <= last
  ) {
    return [first, last];
  }
  throw new RangeError(
    `Option ranges must hold [first, last] pairs of offsets: got ${
      show(range)
    }`,
  );
}
