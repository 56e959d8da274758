/**
 * Byte ranges: save them into a file, serve them, and download with them.
 *
 * @module
 */
export { download } from "./download/download.ts";
export type {
  DownloadOptions,
  DownloadProgress,
  DownloadResult,
} from "./download/options.ts";
export { DownloadError } from "./error.ts";
export type { DownloadErrorCode } from "./error.ts";
export type { SeekableFile } from "./file_cursor.ts";
export type { ByteRange } from "./range_set.ts";
export { RangeSaver } from "./saver.ts";
export type { RangeSaverOptions } from "./saver.ts";
export { serveRanges } from "./serve.ts";
export type { ServeRangesOptions } from "./serve.ts";
export { zsyncIndex } from "./zsync/zsync_index.ts";
export type { ZsyncIndexOptions } from "./zsync/zsync_index.ts";
