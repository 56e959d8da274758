// Decides which version of the file is saved, and which servers are known to have it.
import { parseHttpDate } from "../../internal/http.ts";
import { type Layout, statusError } from "../layout.ts";
import { checkCodings } from "./coding.ts";
import { classifyResponse, type FileContent } from "./classify_response.ts";
import type { RangeRequest } from "./range_request.ts";
import { OPEN_END, type Settings } from "./options.ts";
import { changedError } from "./save_body.ts";
import type { Scheduler } from "./scheduler.ts";
import type { Source } from "./source.ts";
import type { Target } from "./target.ts";

/** A response with another validator is retried this often, as the next may reach the right CDN node. */
const MOST_MISMATCHES = 3;
const MOST_RESTARTS = 5;

/** Keeps bytes of different versions from being saved in one target. */
export class VersionGuard {
  /** Whether only the checksum vouches that all the saved bytes belong together. */
  mayBeMixed = false;
  #sources: Source[];
  #target: Target;
  #settings: Settings;
  #scheduler: Scheduler;
  /** The server that showed the version being saved. Only it and the caller's URL may replace that version. */
  #versionSource: Source | undefined;
  #begunAt: number | undefined;
  #restarts = 0;

  constructor(
    sources: Source[],
    target: Target,
    settings: Settings,
    scheduler: Scheduler,
  ) {
    this.#sources = sources;
    this.#target = target;
    this.#settings = settings;
    this.#scheduler = scheduler;
    if (target.isOfThisLink) sources[0].version = target.remote;
  }

  /** Classifies a response and acts on that. Gives its layout if its body is to be saved. */
  async admit(
    request: RangeRequest,
    response: Response,
    rangesAsked: number,
    span: number,
  ): Promise<Layout | undefined> {
    const { source } = request;
    const [target, settings] = [this.#target, this.#settings];
    const found = classifyResponse(response, {
      rangesAsked,
      asked: request.ranges[0],
      isPatch: settings.ranges !== undefined,
      remote: target.remote,
      own: source.version,
      digest: target.digest,
      isVouchedFor: this.isVouchedFor,
      expectsNoPage: target.expectsNoPage,
      begunAt: this.#begunAt,
      isRaw: !settings.fetch,
    });
    switch (found.kind) {
      case "fewer":
        source.mostRanges = Math.min(
          source.mostRanges,
          Math.ceil(rangesAsked / 10),
        );
        return;
      case "whole":
      case "fromStart":
        if (!this.mayReplace(source)) throw changedError();
        if (found.kind === "whole") source.mostRanges = 0;
        else if (source.asksFromStart) throw statusError(416);
        source.asksFromStart = true;
        return;
      case "doubted":
        if (!this.mayReplace(source)) throw changedError();
        source.asksFromStart = source.hasDenied = true;
        return;
      case "pastEnd":
        target.setLength(found.length);
        target.checkWanted();
        throw statusError(416);
      case "unproven":
        if (request.sample) break;
        // With no bytes to compare, the mirror's validator has to be believed.
        if (
          target.saved.size === 0 && target.isResumable &&
          !this.mayReplace(source)
        ) {
          this.trust(source, found.version);
          break;
        }
        if (!await this.#replace(request, response, found)) return;
        break;
      case "same":
        this.mayBeMixed ||= source.version!.etag !== found.version.etag;
        // This server ignores ranges, so a second response would only repeat the first.
        if (
          found.layout.kind === "whole" && this.#scheduler.sending(source) > 0
        ) return void source.limit(1, true);
        this.trust(source, source.version!);
        break;
      case "unsure":
        if (!this.mayReplace(source)) throw changedError();
        if (this.#scheduler.sending(source) > 0) {
          return void source.limit(this.#scheduler.sending(source), true);
        }
        if (
          source.version && target.saved.size > 0 &&
          source.mismatches++ < MOST_MISMATCHES
        ) return;
        // falls through
      case "new":
        if (!await this.#replace(request, response, found)) return;
    }
    target.digest ??= found.digest;
    target.checkWanted();
    source.granted(span);
    source.hasServedRange ||= found.layout.kind !== "whole";
    this.#begunAt ??= parseHttpDate(response.headers.get("date")) || undefined;
    this.#place(request, response, found);
    this.#scheduler.wake();
    return found.layout;
  }

  /** Switches to the response's version, once every other request has ended. */
  async #replace(
    request: RangeRequest,
    response: Response,
    { version, digest }: FileContent,
  ): Promise<boolean> {
    const { source } = request;
    const [target, scheduler] = [this.#target, this.#scheduler];
    if (!this.mayReplace(source)) throw changedError();
    checkCodings(version, target.path, this.#settings);
    // Stale work of an earlier download, and a file without a validator, do not count as restarts.
    if (scheduler.isConfirmed && target.isResumable) {
      if (++this.#restarts > (this.#settings.retries ?? MOST_RESTARTS)) {
        throw changedError();
      }
      // Each further request might find the file changed again.
      if (this.#restarts > 1) source.limit(1, true);
    }
    scheduler.isConfirmed = false;
    const others = [...scheduler.requests].filter((other) => other !== request);
    for (const other of others) other.stop();
    await Promise.all(others.map((other) => other.ended));
    await target.restart(version, digest, response);
    for (const other of this.#sources) other.version = undefined;
    this.#versionSource = source;
    this.#begunAt = request.sample = undefined;
    this.mayBeMixed = false;
    this.trust(source, version);
    return !request.signal.aborted;
  }

  /** Sets the request's ranges to those that its response really holds. */
  #place(
    request: RangeRequest,
    { headers, status }: Response,
    { layout, version }: FileContent,
  ): void {
    request.version = version;
    request.accept();
    if (layout.kind === "multipart") return void (request.mustFinish = true);
    const [first, last] = layout.kind === "range"
      ? [layout.first, layout.last]
      : [0, (layout.total ?? OPEN_END + 1) - 1];
    const wasLater = request.position > 0;
    [request.position, request.last] = [first, last];
    // If the server has merged several ranges, the request still claims each of them.
    const reached = request.ranges.filter(([start]) => start <= last);
    request.ranges = reached.length > 1 ? reached : [[first, last]];
    // A body that is longer than its range may be the whole file, put at the wrong place.
    request.mustFinish = first > 0 && !headers.has("content-length");
    const isAll = first === 0 &&
      (layout.kind === "whole" || last + 1 === layout.total);
    const hasNoRanges = isAll && (wasLater || !this.#target.isResumable ||
      (status !== 206 && headers.get("accept-ranges") !== "bytes"));
    if (!hasNoRanges) return;
    request.source.limit(1, true);
    request.source.hasDenied = true;
  }

  /** Starts the file again from a server whose bytes differ under the same validator. */
  startAnew(source: Source): void {
    if (this.#restarts++ > (this.#settings.retries ?? MOST_RESTARTS)) {
      throw changedError();
    }
    [source.version, source.asksFromStart] = [undefined, true];
    this.#scheduler.isConfirmed = false;
    for (const request of this.#scheduler.requests) request.stop();
  }

  /** Notes that a server has the version that is being saved. */
  trust(source: Source, version: FileContent["version"]): void {
    this.mayBeMixed ||= source.version === undefined &&
      this.#target.saved.size > 0;
    source.version = version;
    this.#versionSource ??= source;
    this.#target.isFromMirror = this.#versionSource !== this.#sources[0];
    this.#scheduler.isConfirmed = true;
    this.#scheduler.wake();
  }

  /** Whether a server may replace the version being saved. A mirror may only if it showed that version, or none is known. */
  mayReplace(source: Source): boolean {
    if (source === this.#versionSource || !this.#target.remote) return true;
    const [first] = this.#sources;
    return source === first &&
      (!this.#versionSource || !this.#settings.checksum);
  }

  /** Whether the caller's checksum stands in for the validators. */
  get isVouchedFor(): boolean {
    return this.#settings.checksum !== undefined && !this.#settings.isStrict &&
      !this.#settings.ranges;
  }
}
