// Acts on the judge's verdicts: which version is saved, and which servers have it.
import { parseHttpDate } from "../../internal/http.ts";
import { type Layout, statusError } from "../layout.ts";
import { checkCodings } from "./coding.ts";
import { type Content, judge } from "./judge.ts";
import type { Lane } from "./lane.ts";
import { OPEN_END, type Settings } from "./options.ts";
import { changedError } from "./save_body.ts";
import type { Scheduler } from "./scheduler.ts";
import type { Source } from "./source.ts";
import type { Target } from "./target.ts";

/** Whoever runs the requests. */
interface Runner {
  /** Says that there may be more to plan. */
  wake(): void;
  /** Settles when a lane writes no more. */
  endOf(lane: Lane): Promise<void> | undefined;
}

/** Another request may reach the node that has the validator we know. */
const MOST_DOUBTS = 3;
const MOST_RESTARTS = 5;

/** Lets responses into a target. */
export class Admission {
  /** Whether only the checksum vouches that all the saved bytes belong together. */
  mayBeMixed = false;
  #sources: Source[];
  #target: Target;
  #settings: Settings;
  #scheduler: Scheduler;
  #runner: Runner;
  /** The server whose file is being saved. Only it and the first may change that. */
  #founder: Source | undefined;
  #begunAt: number | undefined;
  #restarts = 0;

  constructor(
    sources: Source[],
    target: Target,
    settings: Settings,
    scheduler: Scheduler,
    runner: Runner,
  ) {
    this.#sources = sources;
    this.#target = target;
    this.#settings = settings;
    this.#scheduler = scheduler;
    this.#runner = runner;
    if (target.isOfThisLink) sources[0].version = target.remote;
  }

  /** Acts on the verdict, and gives the layout if the body is to be saved. */
  async admit(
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
      isVouchedFor: this.isVouchedFor,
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
        if (!this.leads(source)) throw changedError();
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
          target.saved.size === 0 && target.isResumable && !this.leads(source)
        ) {
          this.trust(source, verdict.version);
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
        this.trust(source, source.version!);
        break;
      case "unsure":
        if (!this.leads(source)) throw changedError();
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
    this.#runner.wake();
    return verdict.layout;
  }

  /** CallQueue to the response's version, once every other request has ended. */
  async #replace(
    lane: Lane,
    response: Response,
    { version, digest }: Content,
  ): Promise<boolean> {
    const { source } = lane;
    const [target, scheduler] = [this.#target, this.#scheduler];
    if (!this.leads(source)) throw changedError();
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
    await Promise.all(others.map((other) => this.#runner.endOf(other)));
    await target.restart(version, digest, response);
    for (const other of this.#sources) other.version = undefined;
    this.#founder = source;
    this.#begunAt = lane.sample = undefined;
    this.mayBeMixed = false;
    this.trust(source, version);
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

  /** For a server whose bytes differ under the same validator: its next response starts the file anew. */
  startAnew(source: Source): void {
    if (this.#restarts++ > (this.#settings.retries ?? MOST_RESTARTS)) {
      throw changedError();
    }
    [source.version, source.asksFromStart] = [undefined, true];
    this.#scheduler.isConfirmed = false;
    for (const lane of this.#scheduler.lanes) lane.stop();
  }

  /** Notes that a server has the version that is being saved. */
  trust(source: Source, version: Content["version"]): void {
    this.mayBeMixed ||= source.version === undefined &&
      this.#target.saved.size > 0;
    source.version = version;
    this.#founder ??= source;
    this.#target.isFromMirror = this.#founder !== this.#sources[0];
    this.#scheduler.isConfirmed = true;
    this.#runner.wake();
  }

  /** Whether a server's word may replace the file. A mirror's may only where nothing else is known. */
  leads(source: Source): boolean {
    if (source === this.#founder || !this.#target.remote) return true;
    const [first] = this.#sources;
    return source === first && (!this.#founder || !this.#settings.checksum);
  }

  /** Whether the caller's checksum stands in for the validators. */
  get isVouchedFor(): boolean {
    return this.#settings.checksum !== undefined && !this.#settings.isStrict &&
      !this.#settings.ranges;
  }
}
