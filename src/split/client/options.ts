import {
  checkCallback,
  checkInteger,
  checkLimit,
} from "../../internal/check_option.ts";

/** How far a transfer has come. The upload ends before the download starts. */
export interface SplitProgress {
  /** Whether this counts the request or the answer. */
  phase: "upload" | "download";
  /** Bytes done in this phase. */
  bytes: number;
  /** Bytes in this phase. That of a download, or of a stream without a length, is known only at its end. */
  totalBytes: number | undefined;
  /** Packets done in this phase. */
  packets: number;
  /** Packets in this phase. Of a stream without a length, those so far. */
  totalPackets: number;
}

/** Options for {@linkcode splitFetch}: all of `fetch`'s, and these. */
export interface SplitFetchOptions extends RequestInit {
  /**
   * Most bytes of the request in one packet.
   * @default {1_000_000, less behind a proxy's cap, and 8_000_000 in a browser while that pays}
   */
  packetSize?: number;
  /**
   * Most calls under way at once. A busy server may ask for fewer.
   * @default {4, or 6 in a browser, and more while that pays}
   */
  concurrency?: number;
  /**
   * How often one call may be repeated.
   * @default {5 until the server has answered, and then as `retryForMs` allows}
   */
  retries?: number;
  /**
   * Once the server has answered, how long to keep trying without progress.
   * @default {120_000, unless `retries` is given}
   */
  retryForMs?: number;
  /**
   * A call that moves nothing for this long is repeated, with twice the time.
   * Waiting for the handler is no stall.
   * @default {30_000}
   */
  stallTimeoutMs?: number;
  /**
   * Vouches that the server speaks the keyed extension, so that even a request
   * of one packet may be repeated when its reply is lost.
   * @default {false}
   */
  keyed?: boolean;
  /**
   * A secret that you keep. A failure or an abort then leaves the transfer on
   * the server, and the same call with the same key goes on where it stopped.
   */
  resumeKey?: string;
  /** Called after each packet. */
  onProgress?: (progress: SplitProgress) => void;
  /**
   * Makes each call.
   * @default {globalThis.fetch}
   */
  fetch?: (url: string, init: RequestInit) => Promise<Response>;
}

/** The transfer's options, checked. The client adapts those that are absent. */
export type ClientSettings =
  & Omit<SplitFetchOptions, keyof RequestInit>
  & Required<Pick<SplitFetchOptions, "stallTimeoutMs" | "keyed" | "fetch">>;

/** Checks the transfer's options, and separates them from `fetch`'s own. */
export function resolveSettings(
  options: SplitFetchOptions,
): { settings: ClientSettings; init: RequestInit } {
  const {
    packetSize,
    concurrency,
    retries,
    retryForMs,
    stallTimeoutMs = 30_000,
    keyed = false,
    resumeKey,
    onProgress,
    fetch = globalThis.fetch,
    ...init
  } = options;
  if (packetSize !== undefined) checkInteger("packetSize", packetSize);
  if (concurrency !== undefined) checkInteger("concurrency", concurrency);
  if (retries !== undefined) checkInteger("retries", retries, 0);
  if (retryForMs !== undefined) checkLimit("retryForMs", retryForMs, 0);
  if (
    resumeKey !== undefined && (typeof resumeKey !== "string" || !resumeKey)
  ) {
    throw new TypeError("Option resumeKey must be a string that is not empty");
  }
  const settings = {
    packetSize,
    concurrency,
    retries,
    retryForMs,
    stallTimeoutMs: checkLimit("stallTimeoutMs", stallTimeoutMs),
    keyed,
    resumeKey,
    onProgress: checkCallback("onProgress", onProgress),
    fetch: checkCallback("fetch", fetch),
  };
  return { settings, init };
}
