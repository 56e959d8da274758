// Undoes the coding of the saved bytes where that is wanted, and checks the hashes.
import { formatOf } from "../../internal/decompress.ts";
import { ignore } from "../../internal/errors.ts";
import { DownloadError } from "../error.ts";
import { verify } from "./checksum.ts";
import { decodeFile, isPackedTwice, wantsDecoding } from "./coding.ts";
import { workingModeFor } from "./destination.ts";
import { readAt, withFile } from "../../internal/files.ts";
import type { Settings } from "./options.ts";
import type { Target } from "./target.ts";

/** A verified file that awaits its name. */
export interface VerifiedFile {
  path: string;
  length: number | undefined;
}

/** Throws a `DownloadError` if the saved bytes have the right hash neither decoded nor as they are. */
export async function decodeAndVerify(
  target: Target,
  settings: Settings,
): Promise<VerifiedFile> {
  const { checksum, ranges, decode, signal } = settings;
  const { dataPath, decodedPath, remote = {} } = target;
  const codings = ranges ? [] : await codingsIn(target, settings);
  const digest = ranges ? undefined : target.digest;
  const claims = [checksum, digest].filter((claim) => claim !== undefined);

  async function produce(undone: string[]): Promise<VerifiedFile> {
    const path = undone.length > 0 ? decodedPath : dataPath;
    if (undone.length > 0) await Deno.remove(path).catch(ignore);
    const length = undone.length > 0
      ? await decodeFile(
        dataPath,
        path,
        undone,
        settings,
        await workingModeFor(target.destination),
      )
      : remote.length;
    await verify(path, claims, signal);
    return { path, length };
  }

  const canDecode = codings.every(formatOf);
  const isWrapping = wantsDecoding(remote, target.path, settings) ||
    (decode === undefined && String(codings) === "gzip" &&
      await isPackedTwice(dataPath));
  // A compressed file keeps its first coding. Any later ones were added for transport.
  const kept = decode === false || !canDecode ? [] : codings.slice(1);
  const [likely, other] = isWrapping && canDecode
    ? [codings, kept]
    : [kept, codings];
  try {
    return await produce(likely);
  } catch (error) {
    // The caller's checksum may be that of the other form, decoded or not.
    const mayBeOther = error instanceof DownloadError && checksum &&
      decode === undefined && codings.length > 0 && canDecode;
    if (!mayBeOther) throw error;
    return await produce(other).catch(() => Promise.reject(error));
  }
}

/** The codings that the saved bytes still have. The caller's own `fetch` may have undone one. */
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
