// The options of RedisStore, and their checks.
import {
  checkCallback,
  checkInteger,
  show,
} from "../../internal/check_option.ts";
import type { RedisBodies } from "../bodies/contract.ts";
import type { RedisClient } from "./client.ts";

/** Options for {@linkcode RedisStore}. Give either `url` or `client`. */
export interface RedisStoreOptions {
  /** A `redis://` or `rediss://` URL. The store connects when first used. */
  url?: string | URL;
  /** A connected client, which stays yours to close. */
  client?: RedisClient;
  /** Keeps the bytes outside Redis, as `S3Bodies` does. It brings larger default limits. */
  bodies?: RedisBodies;
  /**
   * Starts every key. Stores with the same prefix share transfers and limits.
   * @default {"piecewise:"}
   */
  prefix?: string;
  /**
   * Redis counts as down when it answers nothing for this long.
   * @default {2000}
   */
  timeoutMs?: number;
  /**
   * A server that runs a handler counts as dead when it is silent for this long.
   * @default {10_000}
   */
  leaseMs?: number;
  /**
   * Told when objects of `bodies` start failing to be deleted. That is tried again.
   * @default {console.error}
   */
  onError?: (error: unknown) => void;
}

/** Checked options, with their defaults. */
export interface RedisSettings
  extends Required<Omit<RedisStoreOptions, "url" | "client" | "bodies">> {
  source: RedisClient | string;
  bodies: RedisBodies | undefined;
}

/** Throws a `TypeError` or `RangeError` that names a bad option. */
export function resolveOptions(options: RedisStoreOptions): RedisSettings {
  const { prefix = "piecewise:", timeoutMs, leaseMs, bodies, onError } =
    options;
  if (typeof prefix !== "string") {
    throw new TypeError(`Option prefix must be a string: got ${show(prefix)}`);
  }
  if (bodies !== undefined && typeof bodies?.put !== "function") {
    // The value is not shown, since it may be the options of S3Bodies, with their secrets.
    throw new TypeError(
      "Option bodies must be an S3Bodies, or have its put, get and delete",
    );
  }
  return {
    prefix,
    bodies,
    source: checkSource(options),
    leaseMs: checkInteger("leaseMs", leaseMs ?? 10_000, 1000),
    timeoutMs: checkInteger("timeoutMs", timeoutMs ?? 2000),
    onError: checkCallback("onError", onError) ?? console.error,
  };
}

function checkSource({ url, client }: RedisStoreOptions): RedisClient | string {
  if ((url === undefined) === (client === undefined)) {
    throw new TypeError("Give either the url or the client option");
  }
  if (typeof client?.sendCommand === "function") return client;
  if (url === undefined) {
    throw new TypeError("Option client must be a Redis client");
  }
  if (/^rediss?:$/.test(URL.parse(url)?.protocol ?? "")) return String(url);
  // The URL may hold a password, so it is not shown.
  throw new TypeError("Option url must start with redis:// or rediss://");
}
