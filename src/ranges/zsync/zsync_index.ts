// Writes a `.zsync` file in the dialect of zsync 0.6, which 0.7 reads as well.
import { checkInteger } from "../../internal/check_option.ts";
import { withFile } from "../../internal/files.ts";
import { UNPRINTABLE } from "../../internal/printable.ts";
import { basename, concat, fromFileUrl } from "../../internal/std.ts";
import { blockSizeFault } from "./parse_index.ts";
import { RecordWriter } from "./record_writer.ts";

/** zsync 0.6 reads each line of the header into 1,024 bytes. */
const MAX_LINE_BYTES = 1022;
const READ_BYTES = 2 ** 20;

/** Options for {@linkcode zsyncIndex}. */
export interface ZsyncIndexOptions {
  /**
   * The name under which `zsync` saves the file. Slashes and control
   * characters become `_`. Default: the name of the path or the `File`.
   */
  filename?: string;
  /**
   * Where `zsync` fetches the file: a whole URL, or one relative to the index.
   * Default: the file's name, which is right when the two are side by side.
   * `zsync` needs this or a name, and `download` needs neither.
   */
  url?: string | URL;
  /**
   * A power of two from 16 to 16 MiB. Smaller blocks save more around each
   * change, and make a larger index. Default: 2,048 below 100 MB, 4,096 up to
   * 8 GiB and for a stream, and beyond that what keeps to two million blocks.
   */
  blockSize?: number;
  /** Stops the reading. */
  signal?: AbortSignal;
}

/** What is known of a source before it is read. */
interface Source {
  name?: string;
  size?: number;
  mtime?: Date | null;
  chunks: AsyncIterable<Uint8Array>;
}

/**
 * Makes the `.zsync` index of a file. Publish it beside the file, and `zsync`
 * or `download` with `reuse` fetches only the blocks that an old copy lacks.
 *
 * A path needs Deno. A `Blob` or a stream needs only `node:crypto`.
 *
 * @example
 * ```ts
 * import { assertStringIncludes } from "@std/assert";
 *
 * const index = await zsyncIndex(new File(["x".repeat(5000)], "disk.img"));
 *
 * const text = new TextDecoder().decode(index);
 * assertStringIncludes(text, "Length: 5000\n");
 * assertStringIncludes(text, "URL: disk.img\n");
 * ```
 *
 * @param source A path, a `file:` URL, a `Blob` or a stream.
 * @returns The bytes to save as the file's name plus `.zsync`.
 */
export async function zsyncIndex(
  source: string | URL | Blob | ReadableStream<Uint8Array>,
  options: ZsyncIndexOptions = {},
): Promise<Uint8Array<ArrayBuffer>> {
  if (source instanceof ReadableStream) {
    const chunks = untilAborted(source, options.signal);
    return await indexOf({ chunks }, options);
  }
  if (source instanceof Blob) {
    const { name, size } = source as Blob & { name?: string };
    return await indexOf({ name, size, chunks: source.stream() }, options);
  }
  const path = source instanceof URL ? fromFileUrl(source) : source;
  if (typeof path !== "string") {
    throw new TypeError(
      `The source must be a path, a Blob or a stream: got ${typeof source}`,
    );
  }
  return await withFile(path, { read: true }, async (file) => {
    const { isFile, size, mtime } = await file.stat();
    const known = isFile ? { size, mtime } : {};
    const chunks = chunksOf(file);
    return await indexOf({ name: basename(path), ...known, chunks }, options);
  });
}

async function indexOf(source: Source, options: ZsyncIndexOptions) {
  const { blockSize = defaultBlockSize(source.size), signal } = options;
  const fault = blockSizeFault(checkInteger("blockSize", blockSize));
  if (fault) {
    throw new RangeError(`Option blockSize ${fault}: got ${blockSize}`);
  }
  const names = nameLines(options.filename ?? source.name, options.url);
  const crypto = globalThis.process?.getBuiltinModule?.("node:crypto");
  if (!crypto) {
    throw new TypeError("zsyncIndex needs a runtime that has node:crypto");
  }
  const sha1 = crypto.createHash("sha1");
  const writer = new RecordWriter(blockSize);
  signal?.throwIfAborted();
  for await (const chunk of source.chunks) {
    signal?.throwIfAborted();
    if (!(chunk instanceof Uint8Array)) {
      throw new TypeError(`The stream must give bytes: got ${typeof chunk}`);
    }
    sha1.update(chunk);
    writer.write(chunk);
  }
  const { hashLengths, records } = writer.end();
  const mtime = source.mtime?.toUTCString().replace("GMT", "+0000");
  const lines = [
    "zsync: 0.6.2",
    ...names,
    ...mtime ? [`MTime: ${mtime}`] : [],
    `Blocksize: ${blockSize}`,
    `Length: ${writer.length}`,
    `Hash-Lengths: ${hashLengths.join()}`,
    `SHA-1: ${sha1.digest("hex")}`,
  ];
  const header = new TextEncoder().encode(`${lines.join("\n")}\n\n`);
  return concat([header, ...records]);
}

function defaultBlockSize(size: number | undefined): number {
  if (size === undefined) return 4096;
  if (size < 100e6) return 2048;
  return Math.max(4096, 2 ** Math.ceil(Math.log2(size) - 21));
}

function nameLines(name: string | undefined, url: string | URL | undefined) {
  const lines = [];
  if (name) {
    const plain = name.replace(UNPRINTABLE, "_").replaceAll("/", "_");
    lines.push(`Filename: ${plain}`);
    url ??= encodeURIComponent(name.toWellFormed());
  }
  if (url) {
    const ascii = String(url).toWellFormed().replace(/[^!-~]+/g, encodeURI);
    lines.push(`URL: ${ascii}`);
  }
  for (const line of lines) {
    if (new TextEncoder().encode(line).length <= MAX_LINE_BYTES) continue;
    throw new RangeError(
      `The ${line.split(":")[0]} is too long: ` +
        `zsync reads lines of up to ${MAX_LINE_BYTES} bytes`,
    );
  }
  return lines;
}

/** Reads a file into one buffer, so each chunk is valid only until the next. */
async function* chunksOf(file: Deno.FsFile): AsyncGenerator<Uint8Array> {
  const buffer = new Uint8Array(READ_BYTES);
  for (let count; (count = await file.read(buffer)) !== null;) {
    yield buffer.subarray(0, count);
  }
}

/** Reads a stream, and lets `signal` end even a read that waits for ever. */
async function* untilAborted(
  stream: ReadableStream<Uint8Array>,
  signal: AbortSignal | undefined,
): AsyncGenerator<Uint8Array> {
  yield* stream.pipeThrough(new TransformStream(), { signal });
}
