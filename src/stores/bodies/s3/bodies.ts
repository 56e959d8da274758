// deno-lint-ignore-file no-import-prefix
import { createHash } from "node:crypto";
import { AwsV4Signer } from "npm:aws4fetch@1.0.20";
import { describeError } from "../../../internal/errors.ts";
import { GrowingBuffer } from "../../../internal/growing_buffer.ts";
import { Patience } from "../../../internal/patience.ts";
import type { RedisBodies } from "../contract.ts";
import { NoRoom } from "../../conventions.ts";
import {
  resolveOptions,
  type S3BodiesOptions,
  type S3Settings,
} from "./options.ts";
import { classifyFailure, type S3Failure } from "./failure.ts";

/** A get is retried most, because its failure costs a handler its whole request. */
const RETRIES = { GET: 6, PUT: 3, DELETE: 3 };
const RETRY_PACE = { firstMs: 135, longestMs: 5000 };

interface S3Reply {
  status: number;
  bytes: Uint8Array;
}

interface S3Call {
  method: "PUT" | "GET" | "DELETE";
  name: string;
  headers?: Record<string, string>;
  body?: Uint8Array<ArrayBuffer>;
}

/**
 * Keeps the bytes of a `RedisStore` in an S3-compatible bucket, so that many
 * servers can share transfers of gigabytes.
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
export class S3Bodies implements RedisBodies {
  #settings: S3Settings;
  #signingKeys = new Map<string, ArrayBuffer>();

  /** Throws a `TypeError` or `RangeError` that names a bad option. It sends nothing. */
  constructor(options: S3BodiesOptions) {
    this.#settings = resolveOptions(options);
  }

  /** Stores an object. */
  async put(name: string, bytes: Uint8Array): Promise<void> {
    const body = bytes as Uint8Array<ArrayBuffer>;
    // The digest lets S3 refuse bytes that were changed on the way.
    const digest = createHash("sha256").update(body).digest("hex");
    const headers = { "x-amz-content-sha256": digest };
    await this.#send({ method: "PUT", name, headers, body });
  }

  /** Gives an object's bytes from `start` up to `end`, or nothing if it is missing. */
  async get(
    name: string,
    { start, end }: { start: number; end: number },
  ): Promise<Uint8Array | undefined> {
    const headers = { range: `bytes=${start}-${end - 1}` };
    const reply = await this.#send({ method: "GET", name, headers });
    // A server may ignore the range.
    return reply?.status === 200
      ? reply.bytes.subarray(start, end)
      : reply?.bytes;
  }

  /** Removes an object, if it is there. */
  async delete(name: string): Promise<void> {
    await this.#send({ method: "DELETE", name });
  }

  /** Makes a call, with retries. Gives nothing if there is no such object. */
  async #send(call: S3Call): Promise<S3Reply | undefined> {
    const retries = RETRIES[call.method];
    const attempts = new Patience({ retries }, RETRY_PACE).attempts();
    while (true) {
      let failure: S3Failure;
      try {
        const reply = await this.#attempt(call);
        if (reply.status < 300) return reply;
        failure = classifyFailure(reply.status, reply.bytes);
      } catch (error) {
        failure = { kind: "temporary", reason: describeError(error) };
      }
      if (failure.kind === "missing" && call.method !== "PUT") return;
      if (failure.kind === "temporary" && await attempts.wait()) continue;
      const message =
        `${call.method} in the bucket ${this.#settings.url} failed: ${failure.reason}`;
      throw failure.kind === "full" ? new NoRoom(message) : new Error(message);
    }
  }

  async #attempt({ method, name, headers, body }: S3Call): Promise<S3Reply> {
    const { url, timeoutMs, ...credentials } = this.#settings;
    // The signer caches a new key each day, and never removes one.
    if (this.#signingKeys.size > 2) this.#signingKeys.clear();
    const signed = await new AwsV4Signer({
      ...credentials,
      service: "s3",
      cache: this.#signingKeys,
      method,
      url: url + name.split("/").map(encodeURIComponent).join("/"),
      headers,
    }).sign();
    // `AbortSignal.timeout` would keep the bytes alive until it fires.
    const controller = new AbortController();
    const timer = setTimeout(
      () =>
        controller.abort(new Error(`no whole reply within ${timeoutMs} ms`)),
      timeoutMs,
    );
    try {
      const response = await fetch(signed.url, {
        method,
        headers: signed.headers,
        body,
        // A redirect would take the token and the bytes to another host.
        redirect: "manual",
        signal: controller.signal,
      });
      return { status: response.status, bytes: await readAll(response) };
    } finally {
      clearTimeout(timer);
    }
  }
}

/** Reads a body. Under Deno, many calls of `arrayBuffer` would take far more memory. */
async function readAll({ headers, body }: Response): Promise<Uint8Array> {
  const buffer = new GrowingBuffer(Number(headers.get("content-length")) || 0);
  for await (const chunk of body ?? []) buffer.push(chunk);
  return buffer.take();
}
