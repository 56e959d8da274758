// Whether a Content-Encoding is the file's own, as in a .tar.gz, or only its wrapping.
// A download always saves the bytes as they are sent, and decodes them at its end.
import { decompress, formatOf } from "../../internal/decompress.ts";
import { describeError, ignore } from "../../internal/errors.ts";
import { DownloadError, tooLarge } from "../error.ts";
import { encodedError } from "../layout.ts";
import { readAt, withFile, writeAll } from "../../internal/files.ts";
import type { Settings } from "./options.ts";
import type { Version } from "./version.ts";

/** The names and types of files that are in a coding by their nature. */
const PACKED: Record<string, [name: RegExp, type: RegExp]> = {
  gzip: [
    /\.(gz|tgz|taz|svgz|emz|gzip)$/i,
    /^application\/(x-)?(gzip|gunzip|tgz|gtar-compressed|compressed-tar)$/,
  ],
  br: [/\.br$/i, /^application\/(x-)?brotli$/],
  zstd: [/\.t?zst$/i, /^application\/zstd$/],
  compress: [/\.z$/i, /^application\/x-compress$/],
  bzip2: [/\.t?bz2?$/i, /^application\/x-bzip2$/],
  xz: [/\.t?xz$/i, /^application\/x-xz$/],
};

/** Whether the coding is to be undone, by the `decode` option or else by the file's name and type. */
export function wantsDecoding(
  { codings, type = "" }: Version,
  path: string,
  { decode, url }: Pick<Settings, "decode" | "url">,
): boolean {
  if (!codings) return false;
  const [name, packedType] = PACKED[codings[0]] ?? [];
  // A target that is named without the ending is meant to be without the coding.
  const isBare = /\.[a-z\d]+$/i.test(path) &&
    url.pathname.split("/").at(-1)!.startsWith(
      `${path.split(/[\\/]/).at(-1)}.`,
    );
  const isPacked = name?.test(path) ||
    (!isBare && (name?.test(url.pathname) || packedType?.test(type)));
  return decode ?? !isPacked;
}

/** Throws, before any byte is saved, if the codings could not be dealt with. */
export function checkCodings(
  version: Version,
  path: string,
  settings: Settings,
): void {
  if (!wantsDecoding(version, path, settings)) return;
  const { ranges, checksum, decode } = settings;
  const coding = version.codings!.find((coding) => ranges || !formatOf(coding));
  if (coding && (ranges || decode || !checksum)) {
    throw encodedError(
      coding,
      "though none was asked for. Set decode to false to keep it so",
    );
  }
}

/** Whether a file is gzip inside gzip: a packed file that the server has packed again. */
export function isPackedTwice(path: string): Promise<boolean> {
  return withFile(path, { read: true }, async (file) => {
    const start = await readAt(file, 0, 65_536);
    const reader = decompress(new Blob([start as BlobPart]).stream(), "gzip")
      .getReader();
    const value = (await reader.read().catch(ignore))?.value ?? [];
    await reader.cancel().catch(ignore);
    return value[0] === 0x1f && value[1] === 0x8b;
  });
}

/** Writes `from` without its `codings` into the new file `to`, and gives its length. */
export function decodeFile(
  from: string,
  to: string,
  codings: string[],
  { maxBytes, signal }: Settings,
  mode: number | undefined,
): Promise<number> {
  return withFile(to, { write: true, createNew: true, mode }, async (file) => {
    let body: ReadableStream<Uint8Array> = (await Deno.open(from)).readable;
    for (const coding of codings.toReversed()) {
      body = decompress(body, formatOf(coding)!);
    }
    const reader = body.getReader();
    const damaged = (cause: unknown): never => {
      throw new DownloadError(
        "encoded",
        `The file is not valid ${codings}: ${describeError(cause)}`,
        { cause },
      );
    };
    let length = 0;
    try {
      for (let chunk; (chunk = (await reader.read().catch(damaged)).value);) {
        signal.throwIfAborted();
        if (length + chunk.length > maxBytes) throw tooLarge(maxBytes);
        await writeAll(file, chunk);
        length += chunk.length;
      }
      return length;
    } finally {
      await reader.cancel().catch(ignore);
    }
  });
}
