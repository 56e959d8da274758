import { createHash } from "node:crypto";
import type { BucketBodies, BucketObject } from "../contract.ts";
import { type S3Call, S3Client, type S3Reply } from "./client.ts";
import { Lister } from "./lister.ts";
import { resolveOptions, type S3BodiesOptions } from "./options.ts";

/**
 * Keeps the objects of a `BucketStore` or a `RedisStore` in an S3-compatible
 * bucket, so that many servers can share transfers of gigabytes.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { RedisStore } from "@piecewise/http/redis";
 * import { S3Bodies } from "@piecewise/http/s3";
 *
 * await using store = new RedisStore({
 *   url: "redis://127.0.0.1:6379",
 *   bodies: new S3Bodies({
 *     url: "http://127.0.0.1:9000/bucket/transfers",
 *     region: "us-east-1",
 *     accessKeyId: "id",
 *     secretAccessKey: "secret",
 *   }),
 * });
 * assertEquals(store.defaultLimits?.maxRequestBytes, 64 * 2 ** 30);
 * ```
 */
export class S3Bodies implements BucketBodies {
  #url: string;
  #client: S3Client;
  #lister: Lister;

  /** Throws a `TypeError` or `RangeError` that names a bad option. It sends nothing. */
  constructor(options: S3BodiesOptions) {
    const settings = resolveOptions(options);
    this.#url = settings.url;
    this.#client = new S3Client(settings);
    this.#lister = new Lister(this.#client, settings.url);
  }

  /** Stores an object. */
  async put(name: string, bytes: Uint8Array): Promise<void> {
    await this.#client.send(this.#putOf(name, bytes));
  }

  /** Stores an object only if there is none of that name, and says whether it did. */
  async create(name: string, bytes: Uint8Array): Promise<boolean> {
    const reply = await this.#client.send({
      ...this.#putOf(name, bytes, { "if-none-match": "*" }),
      expects: (reply) => reply.status === 412 || isUnsupported(reply),
    });
    if (!isUnsupported(reply)) return reply.status !== 412;
    throw new Error(
      `The bucket ${this.#url} cannot store an object only if it is absent, as a BucketStore needs: ` +
        `a PUT with If-None-Match got ${reply.status} ${reply.code}`.trim(),
    );
  }

  /** Gives an object's bytes, by default all of them, or nothing if it is missing. */
  async get(
    name: string,
    range?: { start: number; end: number },
  ): Promise<Uint8Array | undefined> {
    const { start = 0, end = Infinity } = range ?? {};
    const reply = await this.#client.send({
      method: "GET",
      url: this.#urlOf(name),
      // HTTP has no empty range.
      headers: range && { range: `bytes=${start}-${Math.max(start, end - 1)}` },
      expects: (reply) => isMissing(reply) || reply.status === 416,
    });
    if (isMissing(reply)) return undefined;
    if (reply.status === 416) return new Uint8Array();
    // A server may ignore the range.
    return reply.status === 206
      ? reply.bytes.subarray(0, end - start)
      : reply.bytes.subarray(start, end);
  }

  /** Removes an object, if it is there. */
  async delete(name: string): Promise<void> {
    const url = this.#urlOf(name);
    await this.#client.send({ method: "DELETE", url, expects: isMissing });
  }

  /** Gives the objects whose names start with `prefix`, in order of name. */
  list(prefix: string): AsyncGenerator<BucketObject> {
    return this.#lister.list(prefix);
  }

  #putOf(name: string, bytes: Uint8Array, more?: S3Call["headers"]): S3Call {
    const body = bytes as Uint8Array<ArrayBuffer>;
    // The digest lets S3 refuse bytes that were changed on the way.
    const digest = createHash("sha256").update(body).digest("hex");
    const headers = { ...more, "x-amz-content-sha256": digest };
    return { method: "PUT", url: this.#urlOf(name), headers, body };
  }

  #urlOf(name: string): string {
    return this.#url + name.split("/").map(encodeURIComponent).join("/");
  }
}

function isMissing({ code }: S3Reply): boolean {
  return code === "NoSuchKey";
}

function isUnsupported({ status, code }: S3Reply): boolean {
  return status === 501 || /NotImplemented|NotSupported|Unsupported/.test(code);
}
