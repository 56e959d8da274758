// Runs a download's requests, and decides what each failure costs.
import { within } from "../../internal/time.ts";
import { DownloadError } from "../error.ts";
import { invalidRange } from "../layout.ts";
import { Admission } from "./admission.ts";
import { exchange } from "./exchange.ts";
import type { Lane } from "./lane.ts";
import type { Settings } from "./options.ts";
import { RateLimit } from "./rate_limit.ts";
import { Scheduler } from "./scheduler.ts";
import type { Source } from "./source.ts";
import type { Target } from "./target.ts";

/** How often speeds are compared while nothing else happens. */
const TICK_MS = 50;
/** A mirror that hangs must not keep a connection from the others for long. */
const MIRROR_TRIAL_MS = 5000;
/** Faults of the file or of the caller's limits, which no other server can mend. */
const FINAL_CODES = ["too_large", "exists", "locked"];
/** What a server answers that takes no Range header at all. */
const RANGE_REFUSALS = [400, 416, 501];

/** Fetches all that a target wants. */
export class Transfer {
  #sources: Source[];
  #target: Target;
  #settings: Settings;
  #limit: RateLimit | undefined;
  #scheduler: Scheduler;
  #admission: Admission;
  #running = new Map<Lane, Promise<void>>();
  #stop = new AbortController();
  #wake: (() => void) | undefined;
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
    this.#admission = new Admission(
      sources,
      target,
      settings,
      this.#scheduler,
      {
        wake: () => this.#wake?.(),
        endOf: (lane) => this.#running.get(lane),
      },
    );
    this.#mostSaved = target.saved.size;
  }

  /** Whether only the checksum vouches that all the saved bytes belong together. */
  get mayBeMixed(): boolean {
    return this.#admission.mayBeMixed;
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
    const scheduler = this.#scheduler;
    const target = this.#target;
    const settings = this.#settings;
    const span = lane.ranges[0][1] - lane.ranges[0][0] + 1;
    const isTrial = lane.sample !== undefined && scheduler.isConfirmed;
    const neededByte = lane.ranges.find(([first]) =>
      target.nextMissing(first)?.[0] === first
    )?.[0];
    const failure = await exchange({
      lane,
      target,
      given,
      limit: this.#limit,
      stallTimeoutMs: Math.min(
        settings.stallTimeoutMs,
        isTrial ? MIRROR_TRIAL_MS : Infinity,
      ),
      sendsIfRange: !this.#admission.isVouchedFor,
      admit: (response, rangesAsked) =>
        this.#admission.admit(lane, response, rangesAsked, span),
      isSpent: () => scheduler.isSpent(lane),
      onProof: () => this.#admission.trust(source, lane.version!),
    }).then(
      () => this.#lack(lane, neededByte),
      (error: unknown) => error ?? new Error("The request was aborted"),
    );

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

  /** The error for a response that has ended well without the byte that it was asked for. */
  #lack(lane: Lane, neededByte: number | undefined): DownloadError | undefined {
    const target = this.#target;
    const isVain = lane.acceptedAt !== undefined && !lane.signal.aborted &&
      lane.savedBytes <= 0;
    const isStillNeeded = neededByte !== undefined &&
      target.nextMissing(neededByte)?.[0] === neededByte;
    const lacking = lane.sample?.[0] ??
      (isStillNeeded ? neededByte : undefined);
    if (!isVain || lacking === undefined || target.isComplete) return undefined;
    return invalidRange(`it lacks byte ${lacking}, which was asked for`);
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
      this.#admission.leads(source)
    ) {
      return this.#admission.startAnew(source);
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
      RANGE_REFUSALS.includes(error.status ?? 0) &&
      this.#admission.leads(source)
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
}
