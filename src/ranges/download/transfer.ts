// Runs a download's requests, and acts on what each of them shows.
import { parseHttpDate } from "../../internal/http.ts";
import { within } from "../../internal/time.ts";
import { DownloadError } from "../error.ts";
import { invalidRange, type Layout, statusError } from "../layout.ts";
import { checkCodings } from "./coding.ts";
import { exchange } from "./exchange.ts";
import { type Content, judge } from "./judge.ts";
import type { Lane } from "./lane.ts";
import { OPEN_END, type Settings } from "./options.ts";
import { RateLimit } from "./rate_limit.ts";
import { changedError } from "./save_body.ts";
import { Scheduler } from "./scheduler.ts";
import type { Source } from "./source.ts";
import type { Target } from "./target.ts";

/** How often speeds are compared while nothing else happens. */
const TICK_MS = 50;
/** Another request may reach the node that has the validator we know. */
const MOST_DOUBTS = 3;
const MOST_RESTARTS = 5;
/** A mirror that hangs must not keep a connection from the others for long. */
const MIRROR_TRIAL_MS = 5000;
/** Faults of the file or of the caller's limits, which no other server can mend. */
const FINAL_CODES = ["too_large", "exists", "locked"];
/** What a server answers that takes no Range header at all. */
const RANGE_REFUSALS = [400, 416, 501];

/** Fetches all that a target wants. */
export class Transfer {
  /** Whether only the checksum vouches that all the saved bytes belong together. */
  mayBeMixed = false;
  #sources: Source[];
  #target: Target;
  #settings: Settings;
  #limit: RateLimit | undefined;
  #scheduler: Scheduler;
  #running = new Map<Lane, Promise<void>>();
  #stop = new AbortController();
  #wake: (() => void) | undefined;
  /** The server whose file is being saved. Only it and the first may change that. */
  #founder: Source | undefined;
  #begunAt: number | undefined;
  #restarts = 0;
  #mostSaved: number;

  /** The first source is the one whose word counts. The target must be locked. */
  constructor(sources: Source[], target: Target, settings: Settings) {
    this.#sources = sources;
    this.#target = target;
    this.#settings = settings;
    const { maxBytesPerSecond } = settings;
    this.#limit = maxBytesPerSecond === undefined
      ? undefined
      : new RateLimit(maxBytesPerSecond);
    this.#scheduler = new Scheduler(sources, target, settings, this.#limit);
    this.#mostSaved = target.saved.size;
    if (target.isOfThisLink) sources[0].version = target.remote;
  }

  /** Resolves when all is saved. `given` answers a first request for `bytes=0-`. */
  async run(given?: Response): Promise<void> {
    const scheduler = this.#scheduler;
    const signal = AbortSignal.any([this.#settings.signal, this.#stop.signal]);
    const halt = (): void => {
      for (const lane of scheduler.lanes) lane.stop();
      this.#wake?.();
    };
    signal.addEventListener("abort", halt);
    this.#sources[0].asksFromStart = given !== undefined;
    try {
      while (true) {
        const woken = new Promise<void>((resolve) => this.#wake = resolve);
        signal.throwIfAborted();
        for (const lane of scheduler.lanes) {
          if (scheduler.isSpent(lane)) lane.stop();
        }
        if (scheduler.isConfirmed) this.#target.checkWanted();
        // Even if nothing is missing, one request must show that the file is the same.
        if (
          scheduler.isConfirmed && this.#target.isComplete &&
          scheduler.lanes.size === 0
        ) return;
        for (let lane; (lane = scheduler.next()); given = undefined) {
          this.#running.set(lane, this.#drive(lane, given));
        }
        this.#checkHope();
        await within(woken, TICK_MS);
      }
    } finally {
      this.#stop.abort();
      await Promise.all(this.#running.values());
    }
  }

  /** Throws if no server is left. The first one's fault says the most. */
  #checkHope(): void {
    if (this.#scheduler.lanes.size > 0) return;
    if (this.#sources.every(({ fault }) => fault !== undefined)) {
      throw this.#sources[0].fault;
    }
  }

  /** Never rejects. */
  async #drive(lane: Lane, given: Response | undefined): Promise<void> {
    const { source } = lane;
    const [scheduler, target, settings] = [
      this.#scheduler,
      this.#target,
      this.#settings,
    ];
    const span = lane.ranges[0][1] - lane.ranges[0][0] + 1;
    const isTrial = lane.sample !== undefined && scheduler.isConfirmed;
    const [wantedByte] = lane.ranges.flatMap(([first]) =>
      target.nextMissing(first)?.[0] === first ? [first] : []
    );
    const failure = await exchange({
      lane,
      target,
      given,
      limit: this.#limit,
      stallTimeoutMs: Math.min(
        settings.stallTimeoutMs,
        isTrial ? MIRROR_TRIAL_MS : Infinity,
      ),
      sendsIfRange: !this.#isVouchedFor(),
      admit: (response, rangesAsked) =>
        this.#admit(lane, response, rangesAsked, span),
      isSpent: () => scheduler.isSpent(lane),
      onProof: () => this.#trust(source, lane.version!),
    }).then(() => {
      const isVain = lane.acceptedAt !== undefined && !lane.signal.aborted &&
        lane.savedBytes <= 0;
      const lacking = lane.sample?.[0] ??
        (target.nextMissing(wantedByte)?.[0] === wantedByte
          ? wantedByte
          : undefined);
      if (isVain && lacking !== undefined && !target.isComplete) {
        return invalidRange(`it lacks byte ${lacking}, which was asked for`);
      }
    }, (error: unknown) => error ?? new Error("The request was aborted"));

    scheduler.lanes.delete(lane);
    if (lane.savedBytes > 0) source.rate = lane.finalRate;
    if (
      lane.savedBytes > 0 &&
      (target.isResumable || target.saved.size > this.#mostSaved)
    ) source.progressed();
    this.#mostSaved = Math.max(this.#mostSaved, target.saved.size);
    // A server that backs off is marked so before anything else is planned.
    const handled = failure &&
      this.#fail(lane, failure, span).catch((error) => this.#stop.abort(error));
    this.#wake?.();
    this.#running.delete(lane);
    await handled;
    this.#wake?.();
  }

  /** Acts on the verdict, and gives the layout if the body is to be saved. */
  async #admit(
    lane: Lane,
    response: Response,
    rangesAsked: number,
    span: number,
  ): Promise<Layout | undefined> {
    const { source } = lane;
    const [target, settings] = [this.#target, this.#settings];
    const verdict = judge(response, {
      rangesAsked,
      isPatch: settings.ranges !== undefined,
      remote: target.remote,
      own: source.version,
      digest: target.digest,
      isVouchedFor: this.#isVouchedFor(),
      expectsNoPage: target.expectsNoPage,
      begunAt: this.#begunAt,
      isRaw: !settings.fetch,
    });
    switch (verdict.kind) {
      case "fewer":
        source.mostRanges = Math.min(
          source.mostRanges,
          Math.ceil(rangesAsked / 10),
        );
        return;
      case "whole":
      case "fromStart":
        if (!this.#leads(source)) throw changedError();
        if (verdict.kind === "whole") source.mostRanges = 0;
        else if (source.asksFromStart) throw statusError(416);
        source.asksFromStart = true;
        return;
      case "pastEnd":
        target.setLength(verdict.length);
        target.checkWanted();
        throw statusError(416);
      case "unproven":
        if (lane.sample) break;
        // With no bytes to compare, a mirror's claim is all that can be had.
        if (
          target.saved.size === 0 && target.isResumable && !this.#leads(source)
        ) {
          this.#trust(source, verdict.version);
          break;
        }
        if (!await this.#replace(lane, response, verdict)) return;
        break;
      case "same":
        this.mayBeMixed ||= source.version!.etag !== verdict.version.etag;
        // One response from the start serves better than several.
        if (
          verdict.layout.kind === "whole" && this.#scheduler.sending(source) > 0
        ) return void source.limit(1, true);
        this.#trust(source, source.version!);
        break;
      case "unsure":
        if (!this.#leads(source)) throw changedError();
        if (this.#scheduler.sending(source) > 0) {
          return void source.limit(this.#scheduler.sending(source), true);
        }
        if (
          source.version && target.saved.size > 0 &&
          source.doubts++ < MOST_DOUBTS
        ) return;
        // falls through
      case "new":
        if (!await this.#replace(lane, response, verdict)) return;
    }
    target.digest ??= verdict.digest;
    target.checkWanted();
    source.granted(span);
    this.#begunAt ??= parseHttpDate(response.headers.get("date")) || undefined;
    this.#place(lane, response, verdict);
    this.#wake?.();
    return verdict.layout;
  }

  /** Turns to the response's version, once every other request has ended. */
  async #replace(
    lane: Lane,
    response: Response,
    { version, digest }: Content,
  ): Promise<boolean> {
    const { source } = lane;
    const [target, scheduler] = [this.#target, this.#scheduler];
    if (!this.#leads(source)) throw changedError();
    checkCodings(version, target.path, this.#settings);
    // What an earlier run left may be stale, and a file without a validator always starts again.
    if (scheduler.isConfirmed && target.isResumable) {
      if (++this.#restarts > (this.#settings.retries ?? MOST_RESTARTS)) {
        throw changedError();
      }
      // Each further request might find the file changed again.
      if (this.#restarts > 1) source.limit(1, true);
    }
    scheduler.isConfirmed = false;
    const others = [...scheduler.lanes].filter((other) => other !== lane);
    for (const other of others) other.stop();
    await Promise.all(others.map((other) => this.#running.get(other)));
    await target.restart(version, digest, response);
    for (const other of this.#sources) other.version = undefined;
    [this.#founder, this.#begunAt, lane.sample] = [
      source,
      undefined,
      undefined,
    ];
    this.mayBeMixed = false;
    this.#trust(source, version);
    return !lane.signal.aborted;
  }

  /** Tells the lane what its response really holds. */
  #place(
    lane: Lane,
    { headers, status }: Response,
    { layout, version }: Content,
  ): void {
    lane.version = version;
    lane.accept();
    if (layout.kind === "multipart") return void (lane.mustFinish = true);
    const [first, last] = layout.kind === "range"
      ? [layout.first, layout.last]
      : [0, (layout.total ?? OPEN_END + 1) - 1];
    const wasLater = lane.position > 0;
    [lane.position, lane.last] = [first, last];
    // Of ranges that the server has merged, all are still to come.
    const reached = lane.ranges.filter(([start]) => start <= last);
    lane.ranges = reached.length > 1 ? reached : [[first, last]];
    // A body that is longer than its range may be the whole file, put at the wrong place.
    lane.mustFinish = first > 0 && !headers.has("content-length");
    const isAll = first === 0 &&
      (layout.kind === "whole" || last + 1 === layout.total);
    const hasNoRanges = isAll && (wasLater || !this.#target.isResumable ||
      (status !== 206 && headers.get("accept-ranges") !== "bytes"));
    if (!hasNoRanges) return;
    lane.source.limit(1, true);
    lane.source.hasDenied = true;
  }

  #trust(source: Source, version: Content["version"]): void {
    this.mayBeMixed ||= source.version === undefined &&
      this.#target.saved.size > 0;
    source.version = version;
    this.#founder ??= source;
    this.#target.isFromMirror = this.#founder !== this.#sources[0];
    this.#scheduler.isConfirmed = true;
    this.#wake?.();
  }

  /** A failure costs a connection, a server or the download. */
  async #fail(lane: Lane, error: unknown, span: number): Promise<void> {
    const { source } = lane;
    if (this.#stop.signal.aborted) return;
    if (!(error instanceof DownloadError) || FINAL_CODES.includes(error.code)) {
      throw error;
    }
    if (
      error.code === "changed" && lane.acceptedAt !== undefined &&
      this.#leads(source)
    ) {
      // Its bytes differ under the same validator, so the next response starts the file anew.
      if (++this.#restarts > (this.#settings.retries ?? MOST_RESTARTS) + 1) {
        throw error;
      }
      [source.version, source.asksFromStart] = [undefined, true];
      this.#scheduler.isConfirmed = false;
      for (const other of this.#scheduler.lanes) other.stop();
      return;
    }
    if (error.code === "invalid_range") {
      source.mostRanges = Math.min(source.mostRanges, 1);
    }
    if (source.shrinks(error, span, lane.isBonus)) return;
    const sending = this.#scheduler.sending(source);
    if (
      lane.acceptedAt === undefined && (lane.isBonus || sending > 0) &&
      error.code !== "changed"
    ) {
      const { status = 0 } = error;
      source.hasDenied ||= status > 0 && status < 500 && status !== 429;
      return source.limit(sending);
    }
    if (
      source.mostRanges > 0 && !this.#settings.ranges &&
      RANGE_REFUSALS.includes(error.status ?? 0) && this.#leads(source)
    ) {
      return void (source.mostRanges = 0);
    }
    if (source.isWaiting) return;
    if (await source.recovers(error, lane.retryAfter, this.#stop.signal)) {
      return;
    }
    // What is still open may yet bring the rest.
    if (this.#scheduler.sending(source) > 0) source.limit(1, true);
    else source.fault = error;
  }

  /** Whether a server's word may replace the file. A mirror's may only where nothing else is known. */
  #leads(source: Source): boolean {
    if (source === this.#founder || !this.#target.remote) return true;
    const [first] = this.#sources;
    return source === first && (!this.#founder || !this.#settings.checksum);
  }

  #isVouchedFor(): boolean {
    return this.#settings.checksum !== undefined && !this.#settings.isStrict &&
      !this.#settings.ranges;
  }
}
