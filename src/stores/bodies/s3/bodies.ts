// deno-lint-ignore-file no-import-prefix
import { createHash } from "node:crypto";
import { AwsV4Signer } from "npm:aws4fetch@1.0.20";
import { describeError } from "../../../internal/errors.ts";
import { GrowingBuffer } from "../../../internal/growing_buffer.ts";
import { delay } from "../../../internal/std.ts";
import type { RedisBodies } from "../contract.ts";
import { NoRoom } from "../../conventions.ts";
import {
  resolveOptions,
  type S3BodiesOptions,
  type S3Settings,
} from "./options.ts";
import { judge, type Verdict } from "./failure.ts";

/** A failed get costs a handler its whole request. The others can be repeated later. */
const ATTEMPTS = { GET: 7, PUT: 4, DELETE: 4 };
const FIRST_WAIT_MS = 100;

interface Reply {
  status: number;
  bytes: Uint8Array;
}

interface Call {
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
    // With this, S3 refuses bytes that were changed on the way.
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

  /** Gives nothing if there is no such object. */
  async #send(
    call: Call,
  ): Promise<Reply | undefined> {
    for (let attempt = 1;; attempt++) {
      let verdict: Verdict;
      try {
        const reply = await this.#attempt(call);
        if (reply.status < 300) return reply;
        verdict = judge(reply.status, reply.bytes);
      } catch (error) {
        verdict = { kind: "passing", reason: describeError(error) };
      }
      if (verdict.kind === "missing" && call.method !== "PUT") return;
      if (verdict.kind !== "passing" || attempt === ATTEMPTS[call.method]) {
        const message =
          `${call.method} in the bucket ${this.#settings.url} failed: ${verdict.reason}`;
        throw verdict.kind === "full"
          ? new NoRoom(message)
          : new Error(message);
      }
      await delay(FIRST_WAIT_MS * 2 ** attempt * Math.random());
    }
  }

  async #attempt({ method, name, headers, body }: Call): Promise<Reply> {
    const { url, timeoutMs, ...credentials } = this.#settings;
    // It gains a key each day.
    if (this.#signingKeys.size > 2) this.#signingKeys.clear();
    const signed = await new AwsV4Signer({
      ...credentials,
      service: "s3",
      cache: this.#signingKeys,
      method,
      url: url + name.split("/").map(encodeURIComponent).join("/"),
      headers,
    }).sign();
    // Not AbortSignal.timeout, which would keep the bytes alive until it fires.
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
      return {
        status: response.status,
        bytes: await readAll(response),
      };
    } finally {
      clearTimeout(timer);
    }
  }
}

/** Under Deno, many calls of `arrayBuffer` raise the peak of memory far more than this. */
async function readAll({ headers, body }: Response): Promise<Uint8Array> {
  const buffer = new GrowingBuffer(Number(headers.get("content-length")) || 0);
  for await (const chunk of body ?? []) buffer.push(chunk);
  return buffer.take();
}
