// Hashes that vouch for a whole file.
import { show } from "../../internal/check_option.ts";
import { fromBase64 } from "../../internal/bytes.ts";
import { DownloadError } from "../error.ts";
import { pump } from "../pump.ts";

/** A hash, and who claims it. */
export interface Checksum {
  algorithm: string;
  hex: string;
  origin: "the checksum" | "the server's Repr-Digest" | "the index's hash";
}

const HEX_DIGITS = new Map(
  Object.entries({ md5: 32, sha1: 40, sha256: 64, sha384: 96, sha512: 128 }),
);

/** Reads `sha256:<hex>`, in any case, also with `sha-256` or `=`. Bare hex is known by its length. */
export function parseChecksum(text: string): Checksum {
  const [, name, hex = ""] =
    /^(?:([\w-]+)[:=])?([\da-f]+)$/.exec(String(text).trim().toLowerCase()) ??
      [];
  const algorithm = name?.replace("-", "") ??
    [...HEX_DIGITS].find(([, digits]) => digits === hex.length)?.[0] ?? "";
  if (HEX_DIGITS.get(algorithm) === hex.length) {
    return { algorithm, hex, origin: "the checksum" };
  }
  throw new TypeError(
    `Option checksum must be one of ${[...HEX_DIGITS.keys()].join(", ")}, ` +
      `a colon, and the whole hash in hex: got ${show(text)}`,
  );
}

/** Reads a Repr-Digest header (RFC 9530), if it has a hash that we know. */
export function parseReprDigest(headers: Headers): Checksum | undefined {
  const [, bits, base64] =
    /(?:^|,)\s*sha-(256|512)=:([a-z\d+/]{43}|[a-z\d+/]{86})={0,2}:/i
      .exec(headers.get("repr-digest") ?? "") ?? [];
  if (!bits) return undefined;
  const hex = fromBase64(base64).toHex();
  return { algorithm: `sha${bits}`, hex, origin: "the server's Repr-Digest" };
}

/** Throws unless the file has each of the hashes. */
export async function verify(
  path: string,
  checksums: Checksum[],
  signal: AbortSignal,
): Promise<void> {
  if (checksums.length === 0) return;
  // Web Crypto cannot hash a stream, and a static import would break browsers.
  const { createHash } = process.getBuiltinModule("node:crypto");
  const hashes = checksums.map(({ algorithm }) => createHash(algorithm));
  await pump((await Deno.open(path)).readable, (chunk) => {
    signal.throwIfAborted();
    for (const hash of hashes) hash.update(chunk);
  });
  for (const [index, { algorithm, hex, origin }] of checksums.entries()) {
    const actual = hashes[index].digest("hex");
    if (actual === hex) continue;
    const message =
      `The file's ${algorithm} is ${actual}, but ${origin} is ${hex}`;
    throw new DownloadError("checksum", message);
  }
}
