// Reads a URL in order, for a reader that cannot take bytes back.
import { describeError } from "../../internal/errors.ts";
import { Patience } from "../../internal/patience.ts";
import { isGatewayFailure } from "../../internal/retry.ts";
import { setBackgroundTimeout } from "../../internal/time.ts";
import { mayBeAboutRange, mayBeSlice } from "../../ranges/download/doubts.ts";
import { headersFor, stalledError } from "../../ranges/download/exchange.ts";
import {
  type DownloadOptions,
  resolveSettings,
  type Settings,
} from "../../ranges/download/options.ts";
import { Origin } from "../../ranges/download/origin.ts";
import { RateLimit } from "../../ranges/download/rate_limit.ts";
import {
  differs,
  isStrong,
  type Version,
  versionOf,
} from "../../ranges/download/version.ts";
import {
  invalidRange,
  layoutOf,
  longerThan,
  shortBody,
} from "../../ranges/layout.ts";
import { type ByteRange, DownloadError } from "../../ranges/mod.ts";

const PASSING_STATUSES = [408, 429, 500];
/** After this many failures in a row, one request goes without Range. */
const FAILURES_BEFORE_PLAIN = 4;

/** One version of a remote file. */
export class RemoteFile implements Disposable {
  readonly settings: Settings;
  /** The response that the first bytes came from. */
  head: Response | undefined;
  /** What is known of the file. */
  version: Version | undefined;
  #origin: Origin;
  #patience: Patience;
  #limit: RateLimit;
  /** The end of the furthest bytes given out. */
  #givenTo = 0;
  /** Whether requests go without Range: as one try, or from now on. */
  #plain: "try" | "always" | undefined;
  #retryAfter: string | null | undefined;

  /** Makes no request yet. */
  constructor(url: URL, options: DownloadOptions) {
    this.settings = resolveSettings(url, options);
    this.#origin = new Origin(this.settings.url, this.settings);
    this.#patience = new Patience(options);
    this.#limit = new RateLimit(options.maxBytesPerSecond ?? Infinity);
  }

  /** The length, once a response has told it. */
  get length(): number | undefined {
    return this.version?.length;
  }

  /** Gives a range's bytes as they are stored, and goes on after a break. */
  async *read([next, last]: ByteRange): AsyncGenerator<Uint8Array, void> {
    const { signal } = this.settings;
    let attempts = this.#patience.attempts();
    let failures = 0;
    while (next <= Math.min(last, (this.length ?? Infinity) - 1)) {
      try {
        const start = next;
        for await (const chunk of this.#request(next, last)) {
          next += chunk.length;
          this.#givenTo = Math.max(this.#givenTo, next);
          yield chunk;
          this.#patience.progressed();
          attempts = this.#patience.attempts();
          failures = 0;
        }
        if (this.#givenTo > (this.length ?? Infinity)) throw notTheSame();
        if (next === start && next < (this.length ?? Infinity)) {
          throw invalidRange(`it lacks byte ${next}, which was asked for`);
        }
      } catch (error) {
        signal.throwIfAborted();
        if (!this.#canGoOn()) throw error;
        const mayDropRange = !this.#plain && error instanceof DownloadError &&
          mayBeAboutRange(error);
        if (this.#plain === "try") this.#plain = undefined;
        const goesOn = mayPass(error) &&
          await attempts.wait(this.#retryAfter, signal);
        if (mayDropRange && (!goesOn || ++failures === FAILURES_BEFORE_PLAIN)) {
          this.#plain = "try";
        } else if (!goesOn) throw error;
      }
    }
  }

  /** Closes the connections. */
  [Symbol.dispose](): void {
    this.#origin.close();
  }

  #canGoOn(): boolean {
    return this.#givenTo === 0 || isStrong(this.version);
  }

  async *#request(first: number, last: number): AsyncGenerator<Uint8Array> {
    const { stallTimeoutMs } = this.settings;
    const stop = new AbortController();
    const signal = AbortSignal.any([this.settings.signal, stop.signal]);
    // Only the network is timed: a reader may pause for as long as it likes.
    const timed = <T>(step: Promise<T>): Promise<T> => {
      const timer = setBackgroundTimeout(
        () => stop.abort(stalledError(stallTimeoutMs)),
        stallTimeoutMs,
      );
      return step.finally(() => clearTimeout(timer));
    };
    try {
      this.#retryAfter = undefined;
      const range = `bytes=${first}-${last < Infinity ? last : ""}`;
      const headers = headersFor(this.#plain ? undefined : range);
      const response = await timed(this.#origin.get(headers, signal));
      const { start, size } = this.#accept(response, [first, last]);
      this.#plain &&= "always";
      if (start > first) return;
      const reader = response.body?.getReader();
      let at = start;
      while (reader && size !== 0 && at <= last) {
        const { value } = await timed(reader.read()).catch((cause) => {
          signal.throwIfAborted();
          const message = `The body broke off: ${describeError(cause)}`;
          throw new DownloadError("incomplete", message, { cause });
        });
        if (!value) break;
        const wanted = value.subarray(Math.max(first - at, 0), last + 1 - at);
        at += value.length;
        if (size !== undefined && at - start > size) throw longerThan(size);
        await this.#limit.take(value.length - wanted.length, signal);
        yield* this.#paced(wanted);
      }
      if (at > last) return;
      if (size === undefined) this.version!.length = at;
      else if (at - start < size) throw shortBody(at - start, size);
    } finally {
      stop.abort();
    }
  }

  async *#paced(bytes: Uint8Array): AsyncGenerator<Uint8Array> {
    const { stepBytes } = this.#limit;
    for (let at = 0; at < bytes.length; at += stepBytes) {
      const step = bytes.subarray(at, at + stepBytes);
      await this.#limit.take(step.length, this.settings.signal);
      yield step;
    }
  }

  /** Says where the body belongs, or throws if it may be of another file. */
  #accept(
    response: Response,
    asked: ByteRange,
  ): { start: number; size: number | undefined } {
    const { status, headers } = response;
    if (!isGatewayFailure(status)) this.#patience.reached();
    this.#retryAfter = headers.get("retry-after");
    const layout = layoutOf(response);
    if (layout.kind === "multipart") throw invalidRange("it is multipart");
    if (layout.kind === "nothing") {
      const length = this.length ?? (status === 204 ? 0 : layout.total);
      this.version = { ...this.version, length };
      return { start: 0, size: 0 };
    }
    const seen = versionOf(headers, layout.total);
    if (
      !this.#plain && !headers.has("content-range") &&
      mayBeSlice(seen, asked, this.version)
    ) throw invalidRange("it may be only the range, and has no Content-Range");
    if (this.#givenTo === 0) [this.head, this.version] = [response, seen];
    else if (!isSame(this.version!, seen)) {
      throw notTheSame();
    }
    this.version!.length ??= seen.length;
    return layout.kind === "range"
      ? { start: layout.first, size: layout.last - layout.first + 1 }
      : { start: 0, size: this.length };
  }
}

function isSame(known: Version, seen: Version): boolean {
  return isStrong(known) && isStrong(seen) && !differs(known, seen);
}

function notTheSame(): DownloadError {
  return new DownloadError(
    "changed",
    "Nothing shows that the rest is of the same file as the bytes before it",
  );
}

function mayPass(error: unknown): boolean {
  if (!(error instanceof DownloadError)) return false;
  const { code, status = 0 } = error;
  return code === "incomplete" || code === "stalled" ||
    PASSING_STATUSES.includes(status) || isGatewayFailure(status);
}
