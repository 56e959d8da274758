import {
  checkCallback,
  checkChoice,
  checkInteger,
  checkLimit,
  show,
} from "../../internal/check_option.ts";
import { fromFileUrl } from "../../internal/std.ts";
import { type ByteRange, RangeSet } from "../range_set.ts";
import { type Checksum, parseChecksum } from "./checksum.ts";

/** How far a download has come. */
export interface DownloadProgress {
  /** Bytes on disk, with those of earlier downloads. A restart sets it back. */
  bytes: number;
  /** Bytes wanted in all, once known. */
  totalBytes: number | undefined;
  /** The length of the remote file, once known. */
  length: number | undefined;
  /** With `reuse`, how many of `bytes` this download took from local files. */
  reused?: number;
  /** The ranges on disk at the moment that this is read. */
  readonly ranges: ByteRange[];
}

/** What a download did. */
export interface DownloadResult {
  /** The length of the remote file. With `ranges`, a server may not tell it. */
  length: number | undefined;
  /** Bytes that this download fetched and wrote. */
  written: number;
  /** With `reuse`, the bytes that this download took from local files. */
  reused?: number;
  /** With `reuse`, why the file was fetched whole, if it was. */
  notReused?: string;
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
  /** The whole file's hash, as `sha256:<hex>` or bare hex. Also md5, sha1, sha384 and sha512. */
  checksum?: string;
  /**
   * Local files, such as an older version, whose blocks need not be fetched.
   * The server must have a zsync index. The target itself may be among them,
   * with `overwrite`. One that is missing is skipped.
   */
  reuse?: readonly (string | URL)[];
  /**
   * The URL of the zsync index, for `reuse`.
   * @default {the file's URL, with ".zsync" after its path}
   */
  index?: string | URL;
  /** Headers for every request. */
  headers?: HeadersInit;
  /**
   * More URLs of the same file, used at once. Without a `checksum`, one is used
   * only if its strong validator, its length and a sample of its bytes agree.
   */
  mirrors?: readonly (string | URL)[];
  /**
   * Most bytes a second, over all connections.
   * @default {Infinity}
   */
  maxBytesPerSecond?: number;
  /**
   * Whether to undo a `Content-Encoding`.
   * @default {true, unless the file's name, type or checksum say that it is the file's own}
   */
  decode?: boolean;
  /**
   * How many failures in a row, with no progress between, are tried again.
   * @default {5 until the server has answered, and then as `retryForMs` allows}
   */
  retries?: number;
  /**
   * Once the server has answered, how long to keep trying without progress.
   * @default {120_000, unless `retries` is given}
   */
  retryForMs?: number;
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
   * Replaces a target that exists. Its permissions stay, and a symbolic link is followed.
   * @default {false}
   */
  overwrite?: boolean;
  /**
   * Dates the file by the server's Last-Modified, if there is one. A patch is not dated.
   * @default {false}
   */
  keepTime?: boolean;
  /** Stops the download, and leaves it resumable. */
  signal?: AbortSignal;
  /** Called after each write. */
  onProgress?: (progress: DownloadProgress) => void;
  /** Makes each request, in place of `fetch`. */
  fetch?: (url: string, init: RequestInit) => Promise<Response>;
}

/** How the command names a file that it was given no name for. */
export interface Naming {
  /** Gives a safe name for the file that a response holds. */
  nameOf?: (response: Response) => string;
  /** Told the file's path, once that is known. */
  onPath?: (path: string) => void;
}

/** The options, checked and with their defaults. */
export interface Settings extends Naming, Omit<DownloadOptions, "checksum"> {
  url: URL;
  mirrors: URL[];
  reuse: string[] | undefined;
  index: URL | undefined;
  /** The step of a delta download: asking for one byte, or for the gaps between reused blocks. */
  delta?: "probe" | "gaps";
  headers: Headers;
  connections: number;
  ranges: ByteRange[] | undefined;
  checksum: Checksum | undefined;
  /** Whether validators must agree even under a checksum, which has failed once. */
  isStrict?: boolean;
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
  const headers = new Headers(options.headers);
  if (headers.has("range")) {
    throw new TypeError(
      "Option headers must have no Range: use the ranges option",
    );
  }
  const { checksum, ranges, decode, mirrors = [] } = options;
  if (!Array.isArray(mirrors)) {
    throw new TypeError("Option mirrors must be a list of URLs");
  }
  const optionalLimit = (
    name: keyof DownloadOptions,
    min: number,
  ): number | undefined =>
    options[name] === undefined
      ? undefined
      : checkLimit(name, options[name], min);
  return {
    url: checkUrl(input, "The URL"),
    mirrors: mirrors.map((mirror) => checkUrl(mirror, "Each of the mirrors")),
    reuse: checkReuse(options),
    index: options.index === undefined
      ? undefined
      : checkUrl(options.index, "Option index"),
    headers,
    connections: checkInteger("connections", options.connections ?? 4),
    ranges: ranges && new RangeSet(ranges.map(checkRange)).list(),
    checksum: checksum === undefined ? undefined : parseChecksum(checksum),
    retries: optionalLimit("retries", 0),
    retryForMs: optionalLimit("retryForMs", 0),
    maxBytesPerSecond: options.maxBytesPerSecond === Infinity
      ? undefined
      : optionalLimit("maxBytesPerSecond", 1),
    decode: decode === undefined
      ? undefined
      : checkChoice("decode", decode, [true, false]),
    stallTimeoutMs: checkLimit(
      "stallTimeoutMs",
      options.stallTimeoutMs ?? 30_000,
    ),
    maxBytes: checkLimit("maxBytes", options.maxBytes ?? Infinity, 0),
    overwrite: options.overwrite,
    keepTime: checkChoice("keepTime", options.keepTime ?? false, [true, false]),
    signal: options.signal ?? new AbortController().signal,
    onProgress: checkCallback("onProgress", options.onProgress),
    fetch: checkCallback("fetch", options.fetch),
  };
}

function checkUrl(input: string | URL, subject: string): URL {
  const url = URL.parse(input);
  if (!url || !/^https?:$/.test(url.protocol)) {
    throw new TypeError(`${subject} must start with http:// or https://`);
  }
  url.hash = "";
  return url;
}

function checkReuse(
  { reuse, index, ranges }: DownloadOptions,
): string[] | undefined {
  if (reuse === undefined) {
    if (index === undefined) return;
    throw new TypeError("Option index is of use only with reuse");
  }
  const isPath = (path: unknown): boolean =>
    typeof path === "string" || path instanceof URL;
  if (!Array.isArray(reuse) || !reuse.every(isPath)) {
    throw new TypeError(
      `Option reuse must be a list of paths: got ${show(reuse)}`,
    );
  }
  if (ranges) {
    throw new TypeError("Options reuse and ranges exclude each other");
  }
  return reuse.map((path) => path instanceof URL ? fromFileUrl(path) : path);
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
