// Fetches the zsync index of a download.
import { parseHttpDate } from "../../internal/http.ts";
import { concat } from "../../internal/std.ts";
import { startWatchdog } from "../../internal/time.ts";
import { DownloadError } from "../error.ts";
import { statusError } from "../layout.ts";
import { pump } from "../pump.ts";
import {
  type BlockIndex,
  MAX_INDEX_BYTES,
  parseIndex,
} from "../zsync/parse_index.ts";
import { headersFor, stalledError } from "./exchange.ts";
import type { Settings } from "./options.ts";
import { RateLimit } from "./rate_limit.ts";
import { discard } from "./redirects.ts";
import { Source } from "./source.ts";

/** A download can do without its index, so it does not wait long for one. */
const MOST_RETRIES = 2;
const SIGNATURE = "zsync:";
const HEADER_BYTES = 8192;

/** An index, and its age. */
export interface FetchedIndex {
  index: BlockIndex;
  /** The later of the time that it gives for the file and its own Last-Modified, if either is known. */
  time: number | undefined;
}

/** Throws an error that says why, if the index cannot be had or read. */
export async function fetchIndex(settings: Settings): Promise<FetchedIndex> {
  const url = settings.index ?? new URL(settings.url);
  if (!settings.index) url.pathname += ".zsync";
  // Any of the caller's headers may be a secret of the file's origin.
  const headers = url.origin === settings.url.origin
    ? settings.headers
    : new Headers(
      [...settings.headers].filter(([name]) => name === "user-agent"),
    );
  const retries = Math.min(settings.retries ?? Infinity, MOST_RETRIES);
  const source = new Source(url, { ...settings, headers, retries });
  try {
    while (true) {
      try {
        return await fetchOnce(source, settings);
      } catch (error) {
        const isRetried = error instanceof DownloadError &&
          await source.recovers(error, undefined, settings.signal);
        if (!isRetried) throw error;
      }
    }
  } finally {
    source.origin.close();
  }
}

async function fetchOnce(
  { origin }: Source,
  settings: Settings,
): Promise<FetchedIndex> {
  const { stallTimeoutMs, maxBytesPerSecond } = settings;
  const limit = maxBytesPerSecond
    ? new RateLimit(maxBytesPerSecond)
    : undefined;
  const stall = new AbortController();
  const signal = AbortSignal.any([settings.signal, stall.signal]);
  const watchdog = startWatchdog(
    stallTimeoutMs,
    () => stall.abort(stalledError(stallTimeoutMs)),
  );
  try {
    const response = await origin.get(headersFor(undefined), signal);
    if (response.status !== 200) {
      discard(response);
      throw statusError(response.status);
    }
    const chunks: Uint8Array[] = [];
    let size = 0;
    await pump(response.body, async (chunk) => {
      const isFirst = size < SIGNATURE.length;
      chunks.push(chunk.slice());
      size += chunk.length;
      // Some servers answer any path with the file itself.
      if (
        isFirst &&
        !SIGNATURE.startsWith(textOf(concat(chunks), SIGNATURE.length))
      ) {
        throw new Error("It is not a zsync index");
      }
      if (size > MAX_INDEX_BYTES) {
        throw new Error(`It has more than ${MAX_INDEX_BYTES} bytes`);
      }
      for (
        let left = chunk.length;
        limit && left > 0;
        left -= limit.stepBytes
      ) {
        await limit.take(Math.min(left, limit.stepBytes), signal);
        watchdog.feed();
      }
      watchdog.feed();
    }, signal);
    const bytes = concat(chunks.splice(0));
    return { index: parseIndex(bytes), time: timeOf(bytes, response.headers) };
  } catch (error) {
    throw signal.aborted ? signal.reason : error;
  } finally {
    watchdog.stop();
  }
}

function timeOf(bytes: Uint8Array, headers: Headers): number | undefined {
  const [header] = textOf(bytes, HEADER_BYTES).split("\n\n", 1);
  const times = [
    Date.parse(/^MTime: (.*)/m.exec(header)?.[1] ?? ""),
    parseHttpDate(headers.get("last-modified")),
  ].filter(Number.isFinite);
  return times.length > 0 ? Math.max(...times) : undefined;
}

function textOf(bytes: Uint8Array, length: number): string {
  return new TextDecoder().decode(bytes.subarray(0, length));
}
