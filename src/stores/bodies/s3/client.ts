// Signs and sends calls to S3, and mends what a refusal shows to be wrong: the key or the clock.
// deno-lint-ignore-file no-import-prefix
import { AwsV4Signer } from "npm:aws4fetch@1.0.20";
import { describeError } from "../../../internal/errors.ts";
import { GrowingBuffer } from "../../../internal/growing_buffer.ts";
import { BucketFailure, repeat } from "../repeat.ts";
import {
  classifyFailure,
  codeOf,
  EXPIRED_KEY,
  REFUSED_KEY,
} from "./failure.ts";
import { KeyCache } from "./key_cache.ts";
import type { S3Credentials, S3Settings } from "./options.ts";

/** S3 allows a clock to be 15 minutes off. A smaller error than this is left alone. */
const SKEW_MS = 240_000;

/** One call to the bucket. */
export interface S3Call {
  method: "PUT" | "GET" | "DELETE";
  url: string;
  headers?: Record<string, string>;
  body?: Uint8Array<ArrayBuffer>;
  /** Picks the refusals that the caller wants as replies, and not as errors. */
  expects?(reply: S3Reply): boolean;
}

/** A whole reply. */
export interface S3Reply {
  status: number;
  /** S3's code for a refusal, or an empty text. */
  code: string;
  headers: Headers;
  bytes: Uint8Array;
}

/** Makes calls to one bucket. */
export class S3Client {
  #settings: S3Settings;
  #keys: KeyCache;
  #signingKeys = new Map<string, ArrayBuffer>();
  /** How far the bucket's clock is ahead of this machine's. */
  #clockOffsetMs = 0;

  constructor(settings: S3Settings) {
    this.#settings = settings;
    this.#keys = new KeyCache(settings.credentials, settings.timeoutMs);
  }

  /** Makes a call, with repeats. Throws unless it succeeds or is refused as expected. */
  send(call: S3Call): Promise<S3Reply> {
    const { url, renewsKey } = this.#settings;
    const what = `${call.method} in the bucket ${url}`;
    let wasKeyRefused = false;
    return repeat(what, call.method !== "GET", async (signal) => {
      const offsetMs = this.#clockOffsetMs;
      const key = await this.#keys.get(Date.now() + offsetMs);
      const reply = await this.#attempt(call, key, offsetMs, signal);
      if (reply.status < 300) return reply;
      const failure = classifyFailure(reply.status, reply.code);
      failure.retryAfter = reply.headers.get("retry-after");
      if (this.#correctClock(reply, offsetMs)) failure.kind = "mended";
      else if (renewsKey && REFUSED_KEY.test(reply.code)) {
        const isExpired = EXPIRED_KEY.test(reply.code);
        if (isExpired || !wasKeyRefused) {
          this.#keys.forget(key);
          // The source of keys may need a moment to have the next one.
          failure.kind = wasKeyRefused ? "temporary" : "mended";
        }
        wasKeyRefused = true;
      }
      if (failure.kind === "permanent" && call.expects?.(reply)) return reply;
      throw failure;
    });
  }

  /** Takes the time from a refusal, and says whether the call was signed with a wrong one. */
  #correctClock({ status, headers }: S3Reply, usedOffsetMs: number): boolean {
    if (![400, 401, 403].includes(status)) return false;
    const offsetMs = Date.parse(headers.get("date") ?? "") - Date.now();
    const isOff = Math.abs(offsetMs - usedOffsetMs) > SKEW_MS;
    if (isOff) this.#clockOffsetMs = offsetMs;
    return isOff;
  }

  async #attempt(
    { method, url, headers, body }: S3Call,
    key: S3Credentials,
    offsetMs: number,
    signal: AbortSignal,
  ): Promise<S3Reply> {
    const { region, timeoutMs } = this.#settings;
    // The signer caches a new key each day, and never removes one.
    if (this.#signingKeys.size > 2) this.#signingKeys.clear();
    const signed = await new AwsV4Signer({
      ...key,
      region,
      service: "s3",
      cache: this.#signingKeys,
      datetime: new Date(Date.now() + offsetMs).toISOString()
        .replace(/[:-]|\.\d+/g, ""),
      method,
      url,
      headers,
    }).sign();
    signal.throwIfAborted();
    // `AbortSignal.timeout` would keep the bytes alive until it fires.
    const controller = new AbortController();
    const abort = (): void =>
      controller.abort(new Error(`no whole reply within ${timeoutMs} ms`));
    const timer = setTimeout(abort, timeoutMs);
    signal.addEventListener("abort", abort);
    try {
      const response = await fetch(signed.url, {
        method,
        headers: signed.headers,
        body,
        // A redirect would take the token and the bytes to another host.
        redirect: "manual",
        signal: controller.signal,
      });
      const bytes = await readAll(response);
      const code = response.ok ? "" : codeOf(bytes);
      const { status } = response;
      return { status, code, headers: response.headers, bytes };
    } catch (error) {
      throw new BucketFailure("lost", describeError(error));
    } finally {
      clearTimeout(timer);
      signal.removeEventListener("abort", abort);
    }
  }
}

/** Reads a body. Under Deno, many calls of `arrayBuffer` would take far more memory. */
async function readAll({ headers, body }: Response): Promise<Uint8Array> {
  const buffer = new GrowingBuffer(Number(headers.get("content-length")) || 0);
  for await (const chunk of body ?? []) buffer.push(chunk);
  return buffer.take();
}
