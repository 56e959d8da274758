// The file goes to standard output, a pipe or a device as it comes.
import { decompress, formatOf } from "../../internal/decompress.ts";
import { describeError } from "../../internal/errors.ts";
import {
  type Checksum,
  parseReprDigest,
} from "../../ranges/download/checksum.ts";
import { wantsDecoding } from "../../ranges/download/coding.ts";
import { encodedError } from "../../ranges/layout.ts";
import type { DownloadOptions } from "../../ranges/mod.ts";
import type { ProgressBar } from "../progress.ts";
import { servedName } from "./names.ts";
import type { Outlet } from "./outlet.ts";
import { RemoteFile } from "./remote_file.ts";

type Chunks = AsyncIterable<Uint8Array>;

/** Writes the file, or its `ranges` in the order given. Gives the file's length. */
export async function toStream(
  url: URL,
  outlet: Outlet,
  options: DownloadOptions,
  bar: ProgressBar,
): Promise<number | undefined> {
  using remote = new RemoteFile(url, options);
  const { ranges } = options;
  let bytes = 0;
  async function* stored(): AsyncGenerator<Uint8Array, void> {
    for (const [first, last] of ranges ?? [[0, Infinity]]) {
      for await (const chunk of remote.read([first, last])) {
        bytes += chunk.length;
        const totalBytes = ranges ? undefined : remote.length;
        bar.update({ label: "", bytes, totalBytes });
        yield chunk;
      }
      if (ranges && first > 0 && first >= (remote.length ?? Infinity)) {
        throw new Error(`The file has only ${remote.length} bytes`);
      }
    }
  }
  try {
    const body = ReadableStream.from(content(stored(), remote, !ranges));
    await outlet.write(body);
  } catch (error) {
    if (bytes === 0 || error instanceof Deno.errors.BrokenPipe) throw error;
    throw new Error(`${describeError(error)}. Do not use the output`);
  }
  return remote.length;
}

/** The stored bytes, decoded if their name and type call for it, and checked. */
async function* content(
  stored: AsyncGenerator<Uint8Array, void>,
  remote: RemoteFile,
  isWhole: boolean,
): Chunks {
  const start = (await stored.next()).value ?? new Uint8Array();
  const { head, version = {}, settings } = remote;
  let chunks: Chunks = (async function* () {
    yield start;
    yield* stored;
  })();
  if (head && isWhole) chunks = checked(chunks, parseReprDigest(head.headers));
  const isWrapped = head && start.length > 0 &&
    wantsDecoding(version, servedName(settings.url, head), settings);
  for (const coding of isWrapped ? version.codings!.toReversed() : []) {
    const format = isWhole ? formatOf(coding) : undefined;
    if (!format) throw encodedError(coding, "so pass --no-decode to keep it");
    chunks = decompress(ReadableStream.from(chunks), format);
  }
  yield* checked(chunks, settings.checksum);
}

async function* checked(chunks: Chunks, claim: Checksum | undefined): Chunks {
  if (!claim) return yield* chunks;
  const { algorithm, hex, origin } = claim;
  const hash = process.getBuiltinModule("node:crypto").createHash(algorithm);
  for await (const chunk of chunks) {
    hash.update(chunk);
    yield chunk;
  }
  const actual = hash.digest("hex");
  if (actual === hex) return;
  throw new Error(`The ${algorithm} is ${actual}, but ${origin} is ${hex}`);
}
