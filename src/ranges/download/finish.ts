// Makes the file that the caller wants of the bytes that were saved, and checks it.
import { formatOf } from "../../internal/decompress.ts";
import { ignore } from "../../internal/errors.ts";
import { DownloadError } from "../error.ts";
import { verify } from "./checksum.ts";
import { decodeFile, isPackedTwice, wantsDecoding } from "./coding.ts";
import { readAt, withFile } from "../../internal/files.ts";
import type { Settings } from "./options.ts";
import type { Target } from "./target.ts";

/** A verified file that awaits its name. */
export interface Finished {
  path: string;
  length: number | undefined;
}

/** Throws a `DownloadError` if no reading of the saved bytes has the right hash. */
export async function finish(
  target: Target,
  settings: Settings,
): Promise<Finished> {
  const { checksum, ranges, decode, signal } = settings;
  const { dataPath, decodedPath, remote = {} } = target;
  const codings = ranges ? [] : await codingsIn(target, settings);
  const claims = [checksum, ranges ? undefined : target.digest].filter((
    claim,
  ) => claim !== undefined);

  async function produce(undone: string[]): Promise<Finished> {
    const path = undone.length > 0 ? decodedPath : dataPath;
    if (undone.length > 0) await Deno.remove(path).catch(ignore);
    const length = undone.length > 0
      ? await decodeFile(dataPath, path, undone, settings)
      : remote.length;
    await verify(path, claims, signal);
    return { path, length };
  }

  const canDecode = codings.every(formatOf);
  const isWrapping = wantsDecoding(remote, target.path, settings) ||
    (decode === undefined && String(codings) === "gzip" &&
      await isPackedTwice(dataPath));
  // Of a packed file, only the first coding is its own.
  const kept = decode === false || !canDecode ? [] : codings.slice(1);
  const [likely, other] = isWrapping && canDecode
    ? [codings, kept]
    : [kept, codings];
  try {
    return await produce(likely);
  } catch (error) {
    // The checksum has the last word on which of the two is meant.
    const mayBeOther = error instanceof DownloadError && checksum &&
      decode === undefined && codings.length > 0 && canDecode;
    if (!mayBeOther) throw error;
    return await produce(other).catch(() => Promise.reject(error));
  }
}

/** The caller's own `fetch` may have decoded the body, and kept the header. */
async function codingsIn(
  { dataPath, remote }: Target,
  { fetch }: Settings,
): Promise<string[]> {
  const codings = remote?.codings ?? [];
  if (remote?.length === 0) return [];
  if (!fetch || codings.at(-1) !== "gzip") return codings;
  const [first, second] = await withFile(
    dataPath,
    { read: true },
    (file) => readAt(file, 0, 2),
  );
  return first === 0x1f && second === 0x8b ? codings : codings.slice(0, -1);
}
