// One request of a download, from its headers to its last saved byte.
import { ignore } from "../../internal/errors.ts";
import { startWatchdog } from "../../internal/time.ts";
import { DownloadError } from "../error.ts";
import type { Layout } from "../layout.ts";
import { formatRange } from "../range_header.ts";
import { saveBody, type SaveContext } from "./save_body.ts";

/** What the download loop gives each request. */
export interface ExchangeContext extends Omit<SaveContext, "onActivity"> {
  stallTimeoutMs: number;
  /** Whether to let the server say that the file has changed. */
  sendsIfRange: boolean;
  /** The response, if this request has been made already. */
  given?: Response;
  /** Gives the layout of a response that is to be saved, or nothing if it is to be dropped. */
  admit(response: Response, rangesAsked: number): Promise<Layout | undefined>;
}

/** The headers of a request. They make Deno's `fetch` leave the body's coding alone. */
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

/** Makes the request and saves its body. A request that is stopped as needless ends without an error. */
export async function exchange(job: ExchangeContext): Promise<void> {
  const { request, stallTimeoutMs, sendsIfRange } = job;
  const { source, signal } = request;
  const watchdog = startWatchdog(
    stallTimeoutMs,
    () => request.stop(stalledError(stallTimeoutMs)),
  );
  const { header, count } = formatRange(request.ranges, source.mostRanges);
  if (count > 0) request.ranges = request.ranges.slice(0, count);
  let response = job.given;
  try {
    const ifRange = sendsIfRange ? source.version?.ifRange : undefined;
    response ??= await source.origin.get(
      headersFor(count > 0 ? header : undefined, ifRange),
      signal,
    );
    signal.throwIfAborted();
    request.retryAfter = response.headers.get("retry-after");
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
