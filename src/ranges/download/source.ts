// One URL of a download, and what its server has turned out to allow.
import { type Attempts, Patience } from "../../internal/patience.ts";
import type { DownloadError } from "../error.ts";
import type { ByteRange } from "../range_set.ts";
import { mayBeAboutRange } from "./doubts.ts";
import type { Settings } from "./options.ts";
import { Origin } from "./origin.ts";
import type { Version } from "./version.ts";

/** Apache sends the whole file when asked for more than 200. */
const MOST_RANGES = 100;
const SMALL_SPAN = 32 * 1024;
/** A server that gives this much at once is taken to have no limit. */
const LARGE_SPAN = 256 * 1024 * 1024;
const FIRST_RETRIAL_MS = 2000;
/** Faults that waiting seldom mends get only this many repeats in a row. */
const FEW_REPEATS = 5;
const RETRIED_CODES = ["incomplete", "stalled", "invalid_range"];
/** What servers answer to a range that is longer than they will give. */
const SPAN_REFUSALS = [400, 403, 413, 416];
/** A server that has given no range gets a try without Range after this many failures in a row. */
const FAILURES_BEFORE_PLAIN = { invalidRange: 2, refusal: 4 };

/** A server, with the limits that it has shown. */
export class Source {
  readonly origin: Origin;
  /** The file as this server describes it, once it has been shown to have it. */
  version: Version | undefined;
  /** Most ranges in one request. Zero asks for the whole file. */
  mostRanges = MOST_RANGES;
  /** Whether its next request starts at byte 0, whatever is saved. */
  asksFromStart = false;
  /** Bytes a millisecond of its latest connection. */
  rate: number | undefined;
  latencyMs = 0;
  /** Whether the server has denied a request, so that an open response may be the last it gives. */
  hasDenied = false;
  /** Whether the server has answered a request with a range. */
  hasServedRange = false;
  /** Failures since its last progress. */
  failures = 0;
  /** Responses in a row with another validator. */
  mismatches = 0;
  /** Whether it is backing off. */
  isWaiting = false;
  /** Why it is no longer used. */
  fault: unknown;
  #patience: Patience;
  #attempts: Attempts;
  #mostConnections = Infinity;
  #retrialAt = 0;
  #retrialMs = FIRST_RETRIAL_MS;
  #span = Infinity;
  #provenSpan = 0;
  #isSpanKnown = false;
  /** During a try without Range, the `mostRanges` to go back to if that fails too. */
  #rangesBeforeTry: number | undefined;

  /** The caller must close `origin`. */
  constructor(url: URL, settings: Settings) {
    this.origin = new Origin(url, settings);
    this.#patience = new Patience(settings);
    this.#attempts = this.#patience.attempts();
  }

  /** Forgets the server's version and its fault, for a fresh start. */
  forget(): void {
    this.version = this.fault = undefined;
    this.progressed();
  }

  /** Whether the server may get a request beside the `open` ones. Past its limit, one is tried now and then. */
  allows(open: number): boolean {
    if (this.fault !== undefined || this.isWaiting) return false;
    if (open > 0 && this.mostRanges === 0) return false;
    if (open < this.#mostConnections) return true;
    if (Date.now() < this.#retrialAt) return false;
    this.#retrialAt = Date.now() + (this.#retrialMs *= 2);
    this.#mostConnections = open + 1;
    return true;
  }

  /** Cuts a request down to what the server gives at once. */
  fit(ranges: ByteRange[]): ByteRange[] {
    const [[first, last]] = ranges;
    return last - first >= this.#span
      ? [[first, first + this.#span - 1]]
      : ranges;
  }

  /** Notes that the server has answered a request for `span` bytes at its first range. */
  granted(span: number): void {
    this.#patience.reached();
    this.#rangesBeforeTry = undefined;
    this.mismatches = 0;
    this.asksFromStart = false;
    this.#provenSpan = Math.max(this.#provenSpan, span);
    if (this.#isSpanKnown || span < this.#span) return;
    this.#span = span < LARGE_SPAN ? span * 4 : Infinity;
  }

  /** Notes that the server has added bytes to the file. */
  progressed(): void {
    this.#patience.progressed();
    this.#attempts = this.#patience.attempts();
    this.failures = 0;
  }

  /** Limits the server to `open` connections, for a while or, with `isFinal`, for good. */
  limit(open: number, isFinal = false): void {
    this.#mostConnections = Math.max(open, 1);
    this.#retrialAt = isFinal
      ? Infinity
      : Math.max(this.#retrialAt, Date.now() + this.#retrialMs);
  }

  /** Says whether `error` may be about the length of a range, and then asks for less. */
  shrinks(error: DownloadError, span: number, isExtra: boolean): boolean {
    const { status = 0 } = error;
    const isBusy = status === 503 || status === 429;
    const isLimited = this.#span < Infinity;
    const mayBeSpan = SPAN_REFUSALS.includes(status) ||
      (isBusy && (isLimited || this.failures >= 2));
    if (!mayBeSpan || this.mostRanges === 0 || (isExtra && !isLimited)) {
      return false;
    }
    if (this.#provenSpan >= LARGE_SPAN) return false;
    if (span <= Math.max(this.#provenSpan, SMALL_SPAN)) return false;
    this.#isSpanKnown = this.#provenSpan >= SMALL_SPAN;
    this.#span = Math.max(this.#provenSpan, SMALL_SPAN);
    // A busy server may have asked for a pause too.
    return !isBusy || this.#isSpanKnown;
  }

  /**
   * Backs off after a failure, and says whether to go on. With `mayDropRange`,
   * a server that may be refusing the Range header gets a try without it.
   */
  async recovers(
    error: DownloadError,
    retryAfter: string | null | undefined,
    signal: AbortSignal,
    mayDropRange = false,
  ): Promise<boolean> {
    const wasPlain = this.mostRanges === 0;
    this.mostRanges = this.#rangesBeforeTry ?? this.mostRanges;
    this.#rangesBeforeTry = undefined;
    const goesOn = await this.#backOff(error, retryAfter, signal);
    if (wasPlain || !mayDropRange || !mayBeAboutRange(error)) return goesOn;
    const { invalidRange, refusal } = FAILURES_BEFORE_PLAIN;
    const isDue = !this.hasServedRange &&
      this.failures === (error.code === "status" ? refusal : invalidRange);
    if (goesOn && !isDue) return true;
    [this.#rangesBeforeTry, this.mostRanges] = [this.mostRanges, 0];
    return true;
  }

  async #backOff(
    error: DownloadError,
    retryAfter: string | null | undefined,
    signal: AbortSignal,
  ): Promise<boolean> {
    const { code, status = 0 } = error;
    if (code === "status") this.#patience.reached();
    const isTransient = RETRIED_CODES.includes(code) || status === 408 ||
      status === 429 ||
      (status >= 500 && status !== 501);
    // A server that counts connections may not have noticed that the last one closed.
    const mayBeCount = status === 403 && this.hasDenied && this.failures < 2;
    const isStubborn = code === "invalid_range" && this.failures >= FEW_REPEATS;
    this.failures++;
    if (!(isTransient || mayBeCount) || isStubborn) return false;
    this.isWaiting = true;
    try {
      return await this.#attempts.wait(retryAfter, signal);
    } finally {
      this.isWaiting = false;
    }
  }
}
