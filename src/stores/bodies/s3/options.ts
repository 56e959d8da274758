// Checks the options of S3Bodies. Any may hold a secret, so none is ever shown.
import { checkInteger } from "../../../internal/check_option.ts";

/** A key that signs requests, as the providers of Amazon's SDK give it. */
export interface S3Credentials {
  /** Names the key. */
  accessKeyId: string;
  /** The key's secret. */
  secretAccessKey: string;
  /** The token that comes with a temporary key. */
  sessionToken?: string;
  /** When a temporary key expires. */
  expiration?: Date;
}

/** Options for {@linkcode S3Bodies}. Give either a key or `credentials`. */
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
  accessKeyId?: string;
  /** The key's secret. */
  secretAccessKey?: string;
  /** The token that comes with a temporary key. */
  sessionToken?: string;
  /**
   * Gives a key that may change, such as a role's. It is asked at first use,
   * shortly before the key expires, and when the bucket refuses the key.
   */
  credentials?: () => S3Credentials | Promise<S3Credentials>;
  /**
   * One attempt to move an object, of up to 8 MiB, may take this long. At most 120,000.
   * @default {30_000}
   */
  timeoutMs?: number;
}

/** Checked options. */
export interface S3Settings {
  /** Ends with a slash. */
  url: string;
  region: string;
  credentials: () => S3Credentials | Promise<S3Credentials>;
  /** Whether `credentials` may give another key when asked again. */
  renewsKey: boolean;
  timeoutMs: number;
}

/** With this bound, a put has time for four tries. */
const LONGEST_TIMEOUT_MS = 120_000;

/** Throws a `TypeError` or `RangeError` that names a bad option. */
export function resolveOptions(options: S3BodiesOptions): S3Settings {
  const { url, region, credentials } = options ?? {};
  const timeoutMs = checkInteger("timeoutMs", options?.timeoutMs ?? 30_000);
  if (timeoutMs > LONGEST_TIMEOUT_MS) {
    throw new RangeError(
      `Option timeoutMs must be at most ${LONGEST_TIMEOUT_MS}`,
    );
  }
  return {
    url: checkUrl(url),
    region: checkWord("Option region", region),
    credentials: checkCredentials(options),
    renewsKey: credentials !== undefined,
    timeoutMs,
  };
}

function checkCredentials(options: S3BodiesOptions): S3Settings["credentials"] {
  const { credentials, accessKeyId, secretAccessKey, sessionToken } = options;
  if (credentials === undefined) {
    const key = checkKey(options, "Option");
    return () => key;
  }
  if (typeof credentials !== "function") {
    throw new TypeError("Option credentials must be a function");
  }
  if (accessKeyId || secretAccessKey || sessionToken) {
    throw new TypeError("Give option credentials or a fixed key, not both");
  }
  return credentials;
}

/** Gives a clean copy of a key, or throws a `TypeError` that starts with `source`. */
export function checkKey(
  key: Partial<S3Credentials>,
  source: string,
): S3Credentials {
  const { accessKeyId: id, secretAccessKey: secret, sessionToken: token } =
    key ?? {};
  // A key that was read from JSON has its date as a text.
  const expiration = new Date(key?.expiration ?? NaN);
  return {
    accessKeyId: checkWord(`${source} accessKeyId`, id),
    secretAccessKey: checkWord(`${source} secretAccessKey`, secret, /./),
    sessionToken: token
      ? checkWord(`${source} sessionToken`, token)
      : undefined,
    expiration: isNaN(expiration.getTime()) ? undefined : expiration,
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
  // S3 reads a bare plus in a path as a space, and refuses a bare percent sign.
  const path = url.pathname.replace(/\/+$/, "")
    .replace(/\+|%(?![\da-f]{2})/gi, encodeURIComponent);
  return `${url.origin}${path}/`;
}

/** Gives the value trimmed, because secrets read from files often end with a line break. */
function checkWord(name: string, value: unknown, shape = /^[!-~]+$/): string {
  if (typeof value === "string" && shape.test(value.trim())) {
    return value.trim();
  }
  throw new TypeError(
    `${name} must be a string of printable characters, and not empty`,
  );
}
