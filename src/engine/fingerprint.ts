// Fingerprints show that a resumed body is the one that the server holds.
import { BLOCK_BYTES } from "../internal/blocks.ts";
import { toBase64 } from "../internal/bytes.ts";
import { concat } from "../internal/std.ts";

/** What a request was, kept with its answer. */
export interface RequestPrint {
  /** The lengths of its packets. Equal neighbours share an entry. */
  lengths: [length: number, times: number][];
  /** The fingerprint of its packets' fingerprints. */
  fingerprint: string;
}

const encoder = new TextEncoder();

/** The fingerprint of one packet: the SHA-256 of the SHA-256s of its blocks. */
export class Fingerprint {
  #digests: Uint8Array[] = [];

  /** Adds bytes. All but the last must be whole blocks. Await each. */
  async add(bytes: Uint8Array): Promise<this> {
    for (let at = 0; at < bytes.length; at += BLOCK_BYTES) {
      this.#digests.push(await sha256(bytes.subarray(at, at + BLOCK_BYTES)));
    }
    return this;
  }

  /** Gives the fingerprint. */
  async finish(): Promise<string> {
    return shorten(await sha256(concat(this.#digests)));
  }
}

/** The fingerprint of some texts in order. */
export async function fingerprintOf(texts: string[]): Promise<string> {
  return shorten(await sha256(encoder.encode(texts.join("\n"))));
}

async function sha256(bytes: Uint8Array): Promise<Uint8Array> {
  // Web Crypto copies the bytes first, which costs a third of the time.
  const nodeCrypto = globalThis.process?.getBuiltinModule?.("node:crypto");
  if (nodeCrypto) return nodeCrypto.createHash("sha256").update(bytes).digest();
  const source = bytes as Uint8Array<ArrayBuffer>;
  return new Uint8Array(await crypto.subtle.digest("SHA-256", source));
}

/** The first 24 characters in base64url: 144 bits. */
function shorten(digest: Uint8Array): string {
  return toBase64(digest.subarray(0, 18)).replaceAll("+", "-").replaceAll(
    "/",
    "_",
  );
}
