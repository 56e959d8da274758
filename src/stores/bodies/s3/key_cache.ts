// Keeps the key that `credentials()` gave, and asks for another when it is due.
import { within } from "../../../internal/time.ts";
import { BucketFailure } from "../repeat.ts";
import { checkKey, type S3Credentials } from "./options.ts";

/** A key is renewed this long before it expires, or after this long if it names no end. */
const RENEW_MS = 300_000;
/** A key that is near its end, but was not refused, is renewed no more often than this. */
const SHORTEST_USE_MS = 10_000;

/** Many calls that need a key at one time share one call of `credentials()`. */
export class KeyCache {
  #credentials: () => S3Credentials | Promise<S3Credentials>;
  #timeoutMs: number;
  #key: S3Credentials | undefined;
  #renewAt = 0;
  #asking: Promise<S3Credentials> | undefined;

  constructor(
    credentials: () => S3Credentials | Promise<S3Credentials>,
    timeoutMs: number,
  ) {
    this.#credentials = credentials;
    this.#timeoutMs = timeoutMs;
  }

  /** Gives the key to sign with at `now`, which is by the bucket's clock. */
  async get(now: number): Promise<S3Credentials> {
    if (this.#key && now < this.#renewAt) return this.#key;
    const asking = this.#asking ??= this.#ask();
    const askedAt = Date.now();
    try {
      const key = await within(asking, this.#timeoutMs);
      if (!key) {
        const reason = `credentials() gave no key within ${this.#timeoutMs} ms`;
        throw new BucketFailure("lost", reason);
      }
      if (this.#asking === asking) this.#key = key;
      return key;
    } catch (error) {
      // The old key may still be good. If it is not, the bucket will refuse it.
      if (this.#key) return this.#key;
      throw error;
    } finally {
      if (this.#asking === asking) {
        this.#asking = undefined;
        const end = this.#key?.expiration?.getTime() ?? now + 2 * RENEW_MS;
        // The wait may have been longer than the shortest use, so that use starts after it.
        const settledAt = now + Date.now() - askedAt;
        this.#renewAt = Math.max(end - RENEW_MS, settledAt + SHORTEST_USE_MS);
      }
    }
  }

  /** Forgets a key that the bucket refused, unless another has replaced it. */
  forget(key: S3Credentials): void {
    if (this.#key === key) this.#key = undefined;
  }

  async #ask(): Promise<S3Credentials> {
    let given: S3Credentials;
    try {
      given = await this.#credentials.call(undefined);
    } catch (error) {
      // The message is left out, since it may quote a secret.
      const name = error instanceof Error ? error.name : "a value";
      throw new BucketFailure("lost", `credentials() threw ${name}`);
    }
    return checkKey(given, "The result of credentials():");
  }
}
