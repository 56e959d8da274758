// The one door to Deno's standard library. CONTRIBUTING.md says why it is npm's.
// deno-lint-ignore-file no-import-prefix
import { delay as stdDelay } from "npm:deno-std@1.4.0/async/delay.js";
import { concat as stdConcat } from "npm:deno-std@1.4.0/bytes/concat.js";
import { parseArgs as stdParseArgs } from "npm:deno-std@1.4.0/cli/parse_args.js";
import { format as stdFormatBytes } from "npm:deno-std@1.4.0/fmt/bytes.js";
import { format as stdFormatDuration } from "npm:deno-std@1.4.0/fmt/duration.js";
import * as etag from "npm:deno-std@1.4.0/http/etag.js";
import * as status from "npm:deno-std@1.4.0/http/status.js";
import { contentType as stdContentType } from "npm:deno-std@1.4.0/media_types/content_type.js";
import { extension as stdExtension } from "npm:deno-std@1.4.0/media_types/extension.js";
import { basename as stdBasename } from "npm:deno-std@1.4.0/path/basename.js";
import { dirname as stdDirname } from "npm:deno-std@1.4.0/path/dirname.js";
import { extname as stdExtname } from "npm:deno-std@1.4.0/path/extname.js";
import { fromFileUrl as stdFromFileUrl } from "npm:deno-std@1.4.0/path/from_file_url.js";
import { join as stdJoin } from "npm:deno-std@1.4.0/path/join.js";

/** Resolves after `ms` milliseconds, or rejects when the signal aborts. */
export const delay: (
  ms: number,
  options?: { signal?: AbortSignal },
) => Promise<void> = stdDelay;

/** Joins byte arrays into a new one. */
export const concat: (
  buffers: readonly Uint8Array[],
) => Uint8Array<ArrayBuffer> = stdConcat;

/** Reads command-line flags. */
export const parseArgs: (
  args: readonly string[],
  options?: {
    string?: string[];
    boolean?: string[];
    collect?: string[];
    alias?: Record<string, string>;
    unknown?: (arg: string, key?: string) => boolean;
  },
) => { _: (string | number)[]; [flag: string]: unknown } = stdParseArgs;

/** Reason phrases by status code. */
export const STATUS_TEXT: Readonly<Record<number, string | undefined>> =
  status.STATUS_TEXT;

/** An entity tag made from a file's size and time. */
export const eTag = etag.eTag as (
  entity: { size: number; mtime: Date },
  options: { weak: boolean },
) => Promise<string>;

/** The Content-Type for a file name's extension. */
export const contentType: (extension: string) => string | undefined =
  stdContentType;

/** The last part of a path. */
export const basename: (path: string) => string = stdBasename;

/** The folder of a path. */
export const dirname: (path: string) => string = stdDirname;

/** The extension of a path, with its dot. */
export const extname: (path: string) => string = stdExtname;

/** The path of a `file:` URL. */
export const fromFileUrl: (url: URL) => string = stdFromFileUrl;

/** Joins paths with the system's separator. */
export const join: (...paths: string[]) => string = stdJoin;

/** The usual extension for a media type, without its dot. */
export const extension: (type: string) => string | undefined = stdExtension;

/** Writes a size, such as `1.5 MB`. */
export const formatBytes: (bytes: number) => string = stdFormatBytes;

/** Writes milliseconds, such as `1m 30s`. */
export const formatDuration: (
  ms: number,
  options: { ignoreZero: boolean },
) => string = stdFormatDuration;
