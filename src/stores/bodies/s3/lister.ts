// Lists a bucket's objects with ListObjectsV2.
import type { BucketObject } from "../contract.ts";
import type { S3Client } from "./client.ts";

/** One way to read the option `url`: where the bucket is, and what is a prefix of keys. */
interface Root {
  url: string;
  /** The bucket's name, if it is in the path. */
  bucket?: string;
  keyPrefix: string;
}

const ENTITIES: Record<string, string> = {
  amp: "&",
  lt: "<",
  gt: ">",
  quot: '"',
  apos: "'",
};

/**
 * A listing is asked of the bucket itself, but a URL does not show whether its
 * host or its path names the bucket. The first listing finds out by trying.
 */
export class Lister {
  #client: S3Client;
  #url: string;
  #roots: Root[];

  /** The `url` ends with a slash. */
  constructor(client: S3Client, url: string) {
    this.#client = client;
    this.#url = url;
    const { origin, hostname, pathname } = new URL(url);
    const parts = pathname.split("/").slice(1, -1);
    const rootAt = (depth: number): Root => ({
      url: `${origin}/${parts.slice(0, depth).join("/")}`,
      bucket: parts[depth - 1],
      keyPrefix: [...parts.slice(depth), ""].join("/"),
    });
    const inPath = parts.map((_, at) => rootAt(at + 1));
    this.#roots = /\.s3[.-]/.test(hostname)
      ? [rootAt(0), ...inPath]
      : [...inPath.slice(0, 1), rootAt(0), ...inPath.slice(1)];
  }

  /** Gives the objects whose names start with `prefix`, and fetches each page when it is needed. */
  async *list(prefix: string): AsyncGenerator<BucketObject> {
    let token: string | undefined;
    do {
      const { xml, keyPrefix } = await this.#fetchPage(prefix, token);
      for (const [entry] of xml.matchAll(/<Contents>.*?<\/Contents>/gs)) {
        const key = textOf(entry, "Key");
        const size = Number(textOf(entry, "Size"));
        const storedAt = Date.parse(textOf(entry, "LastModified") ?? "");
        if (!key?.startsWith(keyPrefix + prefix) || isNaN(size + storedAt)) {
          throw this.#error("it gave a malformed entry");
        }
        yield { name: key.slice(keyPrefix.length), size, storedAt };
      }
      const isTruncated = textOf(xml, "IsTruncated")?.trim().toLowerCase();
      const next = textOf(xml, "NextContinuationToken");
      if (isTruncated ? isTruncated === "false" : !next) return;
      token = next === token ? undefined : next;
    } while (token);
    throw this.#error("it named no next page, as ListObjectsV2 must");
  }

  async #fetchPage(
    prefix: string,
    token: string | undefined,
  ): Promise<{ xml: string; keyPrefix: string }> {
    let reason: string | undefined;
    for (const root of this.#roots) {
      const keyPrefix = decodeURIComponent(root.keyPrefix);
      const url = `${root.url}?list-type=2` +
        `&prefix=${encodeURIComponent(keyPrefix + prefix)}` +
        (token ? `&continuation-token=${encodeURIComponent(token)}` : "");
      const { status, code, bytes } = await this.#client
        .send({ method: "GET", url, expects: () => true });
      const xml = new TextDecoder().decode(bytes);
      // Ceph's path may have a tenant before the bucket's name.
      const isListing = status === 200 && xml.includes("</ListBucketResult>") &&
        (root.bucket?.endsWith(textOf(xml, "Name") ?? "") ?? true);
      if (isListing) {
        this.#roots = [root];
        return { xml, keyPrefix };
      }
      // A wrong guess reads as a missing object, which says least about the cause.
      if (!reason || reason.endsWith("NoSuchKey")) {
        reason = `${status} ${code || "with no listing"}`;
      }
    }
    throw this.#error(reason!);
  }

  #error(reason: string): Error {
    return new Error(`Listing the bucket ${this.#url} failed: ${reason}`);
  }
}

/** The text of the first element `tag`. S3's listings are too plain to need an XML parser. */
function textOf(xml: string, tag: string): string | undefined {
  return new RegExp(`<${tag}>([^<]*)<`).exec(xml)?.[1].replace(
    /&(?:#(\d+|x[\da-f]+)|(\w+));/gi,
    (whole, number, name) =>
      number
        ? String.fromCodePoint(Number(`0${number}`))
        : ENTITIES[name] ?? whole,
  );
}
