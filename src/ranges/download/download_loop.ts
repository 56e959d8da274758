// Runs a download's requests, and decides what each failure costs.
import { within } from "../../internal/time.ts";
import { DownloadError } from "../error.ts";
import { invalidRange } from "../layout.ts";
import { VersionGuard } from "./version_guard.ts";
import { exchange } from "./exchange.ts";
import type { RangeRequest } from "./range_request.ts";
import type { Settings } from "./options.ts";
import { Scheduler } from "./scheduler.ts";
import type { Source } from "./source.ts";
import type { Target } from "./target.ts";

/** How often speeds are compared while nothing else happens. */
const TICK_MS = 50;
/** A mirror that hangs must not keep a connection from the others for long. */
const MIRROR_TRIAL_MS = 5000;
/** Faults of the file or of the caller's limits, which no other server can mend. */
const FINAL_CODES = ["too_large", "exists", "locked"];

/** Fetches all that a target wants. */
export class DownloadLoop {
  readonly guard: VersionGuard;
  #sources: Source[];
  #target: Target;
  #settings: Settings;
  #scheduler: Scheduler;
  #stop = new AbortController();
  #mostSaved: number;

  /** The first source is the caller's URL, which outranks the mirrors. The target must be locked. */
  constructor(sources: Source[], target: Target, settings: Settings) {
    this.#sources = sources;
    this.#target = target;
    this.#settings = settings;
    this.#scheduler = new Scheduler(sources, target, settings);
    this.guard = new VersionGuard(sources, target, settings, this.#scheduler);
    this.#mostSaved = target.saved.size;
  }

  /**
   * Resolves when all is saved, or when `mayAsk` forbids new requests and the
   * open ones have ended. `given` answers a first request from byte 0.
   */
  async run(
    given?: Response,
    mayAsk: (isConfirmed: boolean) => boolean = () => true,
  ): Promise<void> {
    const scheduler = this.#scheduler;
    const signal = AbortSignal.any([this.#settings.signal, this.#stop.signal]);
    const halt = (): void => {
      for (const request of scheduler.requests) request.stop();
      scheduler.wake();
    };
    signal.addEventListener("abort", halt);
    this.#sources[0].asksFromStart = given !== undefined;
    try {
      while (true) {
        const woken = new Promise<void>((resolve) => scheduler.wake = resolve);
        signal.throwIfAborted();
        for (const request of scheduler.requests) {
          if (scheduler.isSpent(request)) request.stop();
        }
        if (scheduler.isConfirmed) this.#target.checkWanted();
        // Even if nothing is missing, one request must show that the file is the same.
        const isOver = (scheduler.isConfirmed && this.#target.isComplete) ||
          !mayAsk(scheduler.isConfirmed);
        if (isOver && scheduler.requests.size === 0) return;
        for (
          let request;
          mayAsk(scheduler.isConfirmed) && (request = scheduler.next());
          given = undefined
        ) {
          request.ended = this.#drive(request, given);
        }
        const isHopeless = scheduler.requests.size === 0 &&
          this.#sources.every(({ fault }) => fault !== undefined);
        // The fault of the caller's own URL says more than a mirror's.
        if (isHopeless) throw this.#sources[0].fault;
        await within(woken, TICK_MS);
      }
    } finally {
      this.#stop.abort();
      await Promise.all([...scheduler.requests].map(({ ended }) => ended));
    }
  }

  /** Makes one request and deals with its outcome. This never rejects. */
  async #drive(
    request: RangeRequest,
    given: Response | undefined,
  ): Promise<void> {
    const { source } = request;
    const scheduler = this.#scheduler;
    const target = this.#target;
    const settings = this.#settings;
    const span = request.ranges[0][1] - request.ranges[0][0] + 1;
    const isTrial = request.sample !== undefined && scheduler.isConfirmed;
    const neededByte = request.ranges.find(([first]) =>
      target.nextMissing(first)?.[0] === first
    )?.[0];
    const failure = await exchange({
      request,
      target,
      given,
      limit: scheduler.limit,
      stallTimeoutMs: Math.min(
        settings.stallTimeoutMs,
        isTrial ? MIRROR_TRIAL_MS : Infinity,
      ),
      // If-Range would bring a new version whole, though a delta may reuse most of it.
      sendsIfRange: !this.guard.isVouchedFor && !settings.delta,
      admit: (response, rangesAsked) =>
        this.guard.admit(request, response, rangesAsked, span),
      isSpent: () => scheduler.isSpent(request),
      onProof: () => this.guard.trust(source, request.version!),
    }).then(
      () => this.#missingByteError(request, neededByte),
      (error: unknown) => error ?? new Error("The request was aborted"),
    );

    scheduler.requests.delete(request);
    if (request.savedBytes > 0) source.rate = request.finalRate;
    if (
      request.savedBytes > 0 &&
      (target.isResumable || target.saved.size > this.#mostSaved)
    ) source.progressed();
    this.#mostSaved = Math.max(this.#mostSaved, target.saved.size);
    // A server that backs off is marked so before anything else is planned.
    const handled = failure &&
      this.#fail(request, failure, span).catch((error) =>
        this.#stop.abort(error)
      );
    scheduler.wake();
    await handled;
    scheduler.wake();
  }

  /** The error for a response that has ended well without the byte that it was asked for. */
  #missingByteError(
    request: RangeRequest,
    neededByte: number | undefined,
  ): DownloadError | undefined {
    const target = this.#target;
    const savedNothing = request.acceptedAt !== undefined &&
      !request.signal.aborted &&
      request.savedBytes <= 0;
    const isStillNeeded = neededByte !== undefined &&
      target.nextMissing(neededByte)?.[0] === neededByte;
    const lacking = request.sample?.[0] ??
      (isStillNeeded ? neededByte : undefined);
    if (!savedNothing || lacking === undefined || target.isComplete) {
      return undefined;
    }
    return invalidRange(`it lacks byte ${lacking}, which was asked for`);
  }

  /** Decides whether a failure ends one connection, the use of one server, or the download. */
  async #fail(
    request: RangeRequest,
    error: unknown,
    span: number,
  ): Promise<void> {
    const { source } = request;
    if (this.#stop.signal.aborted) return;
    if (!(error instanceof DownloadError) || FINAL_CODES.includes(error.code)) {
      throw error;
    }
    if (
      error.code === "changed" && request.acceptedAt !== undefined &&
      this.guard.mayReplace(source)
    ) {
      return this.guard.startAnew(source);
    }
    if (error.code === "invalid_range") {
      source.mostRanges = Math.min(source.mostRanges, 1);
    }
    if (source.shrinks(error, span, request.isExtra)) return;
    const sending = this.#scheduler.sending(source);
    if (
      request.acceptedAt === undefined && (request.isExtra || sending > 0) &&
      error.code !== "changed"
    ) {
      const { status = 0 } = error;
      source.hasDenied ||= status > 0 && status < 500 && status !== 429;
      return source.limit(sending);
    }
    if (source.isWaiting) return;
    // For a patch, 416 means that a range lies past the file's end.
    const mayDropRange = sending === 0 && this.guard.mayReplace(source) &&
      !(this.#settings.ranges && error.status === 416);
    const { signal } = this.#stop;
    if (
      await source.recovers(error, request.retryAfter, signal, mayDropRange)
    ) {
      return;
    }
    // The server's open responses may yet bring the rest, so it is not given up.
    if (this.#scheduler.sending(source) > 0) source.limit(1, true);
    else source.fault = error;
  }
}
