// Keeps objects in R2, through a Worker's binding.
import { show } from "../../internal/check_option.ts";
import { describeError } from "../../internal/errors.ts";
import type { BucketBodies, BucketObject } from "./contract.ts";
import { BucketFailure, repeat } from "./repeat.ts";

/** The part of a Worker's `R2Bucket` that {@linkcode R2Bodies} uses. */
export interface R2Binding {
  /** Stores an object. Gives `null` if the condition fails. */
  put(
    key: string,
    value: Uint8Array,
    options?: { onlyIf: { etagDoesNotMatch: string } },
  ): Promise<object | null>;
  /** Gives an object, or `null` if it is missing. */
  get(
    key: string,
    options?: { range: { offset: number; length: number } },
  ): Promise<{ arrayBuffer(): Promise<ArrayBuffer> } | null>;
  /** Removes an object. */
  delete(key: string): Promise<void>;
  /** Gives one page of a listing. */
  list(options: { prefix: string; cursor?: string }): Promise<{
    objects: { key: string; size: number; uploaded: Date }[];
    truncated: boolean;
    cursor?: string;
  }>;
}

/** Options for {@linkcode R2Bodies}. */
export interface R2BodiesOptions {
  /** A folder for all keys, such as `transfers`. By default they are at the top of the bucket. */
  prefix?: string;
}

// R2 ends each error's message with a number in brackets.
/** ServiceUnavailable and TooManyRequests. */
const BUSY = [10043, 10058];
/** InternalError, IncompleteBody, BadDigest and ClientDisconnect. */
const TEMPORARY = [10001, 10013, 10037, 10054];
const INVALID_RANGE = 10039;

/**
 * Keeps a store's objects in the R2 bucket that is bound to a Cloudflare Worker.
 *
 * @example
 * ```ts ignore
 * import { BucketStore, R2Bodies } from "@piecewise/http/bucket";
 *
 * const bodies = new R2Bodies(env.BUCKET, { prefix: "transfers" });
 * const store = new BucketStore({ bodies });
 * ```
 */
export class R2Bodies implements BucketBodies {
  #bucket: R2Binding;
  #prefix: string;

  /** Throws a `TypeError` that names a bad argument. It sends nothing. */
  constructor(bucket: R2Binding, { prefix = "" }: R2BodiesOptions = {}) {
    // A KV namespace has `put` and `list` too, but ignores conditions.
    if (typeof bucket?.put !== "function" || "getWithMetadata" in bucket) {
      throw new TypeError("R2Bodies needs an R2 binding, such as env.BUCKET");
    }
    if (typeof prefix !== "string") {
      throw new TypeError(
        `Option prefix must be a string: got ${show(prefix)}`,
      );
    }
    this.#bucket = bucket;
    this.#prefix = prefix.split("/").filter(Boolean).map((part) => `${part}/`)
      .join("");
  }

  /** Stores an object. */
  async put(name: string, bytes: Uint8Array): Promise<void> {
    await call("put", () => this.#bucket.put(this.#prefix + name, bytes));
  }

  /** Stores an object only if there is none of that name, and says whether it did. */
  async create(name: string, bytes: Uint8Array): Promise<boolean> {
    const key = this.#prefix + name;
    const options = { onlyIf: { etagDoesNotMatch: "*" } };
    const put = () => this.#bucket.put(key, bytes, options);
    return await call("put", put) !== null;
  }

  /** Gives an object's bytes, by default all of them, or nothing if it is missing. */
  get(
    name: string,
    range?: { start: number; end: number },
  ): Promise<Uint8Array | undefined> {
    const length = range && range.end - range.start;
    // R2 refuses an empty range.
    const options = range &&
      { range: { offset: range.start, length: length || 1 } };
    return call("get", async () => {
      try {
        const object = await this.#bucket.get(this.#prefix + name, options);
        if (!object) return undefined;
        return new Uint8Array(await object.arrayBuffer()).subarray(0, length);
      } catch (error) {
        if (codeOf(error) === INVALID_RANGE) return new Uint8Array();
        throw error;
      }
    });
  }

  /** Removes an object, if it is there. */
  delete(name: string): Promise<void> {
    return call("delete", () => this.#bucket.delete(this.#prefix + name));
  }

  /** Gives the objects whose names start with `prefix`, in order of name. */
  async *list(prefix: string): AsyncGenerator<BucketObject> {
    const options: { prefix: string; cursor?: string } = {
      prefix: this.#prefix + prefix,
    };
    while (true) {
      const page = await call("list", () => this.#bucket.list(options));
      for (const { key, size, uploaded } of page.objects) {
        const name = key.slice(this.#prefix.length);
        yield { name, size, storedAt: uploaded.getTime() };
      }
      if (!page.truncated) return;
      options.cursor = page.cursor;
    }
  }
}

function call<T>(method: string, attempt: () => Promise<T>): Promise<T> {
  const isWrite = method === "put" || method === "delete";
  return repeat(`A ${method} in the R2 bucket`, isWrite, async () => {
    try {
      return await attempt();
    } catch (error) {
      throw new BucketFailure(kindOf(error), describeError(error));
    }
  });
}

function kindOf(error: unknown): BucketFailure["kind"] {
  const code = codeOf(error);
  if (BUSY.includes(code)) return "busy";
  if (TEMPORARY.includes(code)) return "temporary";
  // A Worker that has used up its calls gets no more by waiting.
  const isFinal = code > 0 || error instanceof TypeError ||
    /too many/i.test(describeError(error));
  return isFinal ? "permanent" : "lost";
}

function codeOf(error: unknown): number {
  return Number(/\((\d+)\)$/.exec(describeError(error))?.[1] ?? 0);
}
