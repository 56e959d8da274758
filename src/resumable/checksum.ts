// The checksum of one call's body: tus's Upload-Checksum, or a Content-Digest.
import { toBase64 } from "../internal/bytes.ts";
import { GrowingBuffer } from "../internal/growing_buffer.ts";
import { UploadRefusal } from "./refusal.ts";

interface Hash {
  update(chunk: Uint8Array): unknown;
  digest(): Uint8Array | Promise<Uint8Array>;
}

function nodeCrypto(): { createHash(name: string): Hash } | undefined {
  return globalThis.process?.getBuiltinModule?.("node:crypto");
}

/** The algorithms that this runtime has. Web Crypto lacks MD5. */
export function algorithms(): string[] {
  return ["sha1", "sha256", "sha384", "sha512", ...nodeCrypto() ? ["md5"] : []];
}

/** Hashes a body as it comes, and compares at its end. */
export class Checksum {
  #header: string;
  #expected: string;
  #hash: Hash;

  /** `algorithm` must be one of `algorithms()`. The error for a mismatch names `header`. */
  constructor(header: string, algorithm: string, expected: Uint8Array) {
    this.#header = header;
    this.#expected = toBase64(expected);
    this.#hash = nodeCrypto()?.createHash(algorithm) ?? webHash(algorithm);
  }

  add(chunk: Uint8Array): void {
    this.#hash.update(chunk);
  }

  /** Throws if the body differs. */
  async verify(): Promise<void> {
    const actual = toBase64(await this.#hash.digest());
    if (actual === this.#expected) return;
    const message =
      `${this.#header} does not match the body, whose hash is ${actual}`;
    throw new UploadRefusal(400, message, { fault: "checksum" });
  }
}

/** Web Crypto cannot hash a stream, so this buffers the body. A runtime with nothing better keeps its store in memory too. */
function webHash(algorithm: string): Hash {
  const buffer = new GrowingBuffer();
  const name = algorithm.replace("sha", "SHA-");
  return {
    update: (chunk) => buffer.push(chunk),
    digest: async () =>
      new Uint8Array(await crypto.subtle.digest(name, buffer.view())),
  };
}
