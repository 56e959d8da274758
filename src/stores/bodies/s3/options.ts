// Checks the options of S3Bodies. Any may hold a secret, so none is ever shown.
import { checkInteger } from "../../../internal/check_option.ts";

/** Options for {@linkcode S3Bodies}. */
export interface S3BodiesOptions {
  /**
   * The bucket's URL, with an optional prefix for its keys, such as
   * `https://bucket.s3.eu-west-1.amazonaws.com/transfers` or
   * `http://127.0.0.1:9000/bucket`.
   */
  url: string | URL;
  /** The bucket's region, such as `eu-west-1`. */
  region: string;
  /** Names the key that signs requests. */
  accessKeyId: string;
  /** The key's secret. */
  secretAccessKey: string;
  /** The token that comes with a temporary key. */
  sessionToken?: string;
  /**
   * One attempt to move an object, of up to 8 MiB, may take this long. At most 120,000.
   * @default {30_000}
   */
  timeoutMs?: number;
}

/** Checked options. The `url` ends with a slash. */
export type S3Settings = S3BodiesOptions & { url: string; timeoutMs: number };

/** With this bound, all tries of a put end within the ten minutes that `RedisBodies` allows. */
const LONGEST_TIMEOUT_MS = 120_000;

/** Throws a `TypeError` or `RangeError` that names a bad option. */
export function resolveOptions(options: S3BodiesOptions): S3Settings {
  const { url, region, accessKeyId, secretAccessKey, sessionToken } = options ??
    {};
  const timeoutMs = checkInteger("timeoutMs", options?.timeoutMs ?? 30_000);
  if (timeoutMs > LONGEST_TIMEOUT_MS) {
    throw new RangeError(
      `Option timeoutMs must be at most ${LONGEST_TIMEOUT_MS}`,
    );
  }
  return {
    url: checkUrl(url),
    region: checkWord("region", region),
    accessKeyId: checkWord("accessKeyId", accessKeyId),
    secretAccessKey: checkWord("secretAccessKey", secretAccessKey, /./),
    sessionToken: sessionToken
      ? checkWord("sessionToken", sessionToken)
      : undefined,
    timeoutMs,
  };
}

function checkUrl(given: string | URL): string {
  const url = URL.parse(given);
  if (!url || !/^https?:$/.test(url.protocol)) {
    throw new TypeError(
      "Option url must be the bucket's URL, starting with https:// or http://",
    );
  }
  if (url.username || url.password || url.search || url.hash) {
    throw new TypeError(
      "Option url must have no user, password, query or fragment",
    );
  }
  // S3 reads a bare plus in a path as a space.
  return `${url.origin}${
    url.pathname.replace(/\/+$/, "").replaceAll("+", "%2B")
  }/`;
}

/** Gives the value trimmed, because secrets read from files often end with a line break. */
function checkWord(name: string, value: unknown, shape = /^[!-~]+$/): string {
  if (typeof value === "string" && shape.test(value.trim())) {
    return value.trim();
  }
  throw new TypeError(
    `Option ${name} must be a string of printable characters, and not empty`,
  );
}
