// One request of a download, from its headers to its last saved byte.
import { ignore } from "../../internal/errors.ts";
import { startWatchdog } from "../../internal/time.ts";
import { DownloadError } from "../error.ts";
import type { Layout } from "../layout.ts";
import { formatRange } from "../range_header.ts";
import { saveBody, type Saving } from "./save_body.ts";

/** What the transfer gives each request. */
export interface Exchange extends Omit<Saving, "onActivity"> {
  stallTimeoutMs: number;
  /** Whether to let the server say that the file has changed. */
  sendsIfRange: boolean;
  /** The response, if this request has been made already. */
  given?: Response;
  /** Gives the layout of a response that is to be saved, or nothing if it is to be dropped. */
  admit(response: Response, rangesAsked: number): Promise<Layout | undefined>;
}

/** With these, Deno's `fetch` gives the bytes as they are sent. */
export function headersFor(
  range: string | undefined,
  ifRange?: string,
): Record<string, string> {
  return {
    "accept-encoding": "identity",
    ...range && { range, ...ifRange && { "if-range": ifRange } },
  };
}

/** The error for a request that has brought nothing for `ms`. */
export function stalledError(ms: number): DownloadError {
  return new DownloadError("stalled", `The server sent nothing for ${ms} ms`);
}

/** Makes the lane's request, and saves what it brings. A lane that is stopped as needless just ends. */
export async function exchange(job: Exchange): Promise<void> {
  const { lane, stallTimeoutMs, sendsIfRange } = job;
  const { source, signal } = lane;
  const watchdog = startWatchdog(
    stallTimeoutMs,
    () => lane.stop(stalledError(stallTimeoutMs)),
  );
  const { header, count } = formatRange(lane.ranges, source.mostRanges);
  if (count > 0) lane.ranges = lane.ranges.slice(0, count);
  let response = job.given;
  try {
    const ifRange = sendsIfRange ? source.version?.ifRange : undefined;
    response ??= await source.origin.get(
      headersFor(count > 0 ? header : undefined, ifRange),
      signal,
    );
    signal.throwIfAborted();
    lane.retryAfter = response.headers.get("retry-after");
    const layout = await job.admit(response, count);
    if (!layout) return;
    watchdog.feed();
    await saveBody(response.body, layout, {
      ...job,
      onActivity: watchdog.feed,
    });
  } catch (error) {
    if (signal.reason !== null) throw signal.aborted ? signal.reason : error;
  } finally {
    watchdog.stop();
    response?.body?.cancel().catch(ignore);
  }
}
