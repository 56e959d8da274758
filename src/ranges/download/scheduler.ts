// Gives free connections their work: which server is asked next, and for what.
import type { ByteRange } from "../range_set.ts";
import { RangeRequest } from "./range_request.ts";
import { OPEN_END, type Settings } from "./options.ts";
import { Plan } from "./planner.ts";
import { RateLimit } from "./rate_limit.ts";
import type { Source } from "./source.ts";
import type { Target } from "./target.ts";

const SAMPLE_BYTES = 16 * 1024;
/** A response that starts a little early is read on to its first missing byte. */
const LEAD_IN_BYTES = 256 * 1024;
/** A mirror stands in for the URL after this many failures in a row. */
const FAILURES_BEFORE_MIRROR = 3;
/** A mirror that is this many times slower than the best gets no more work. */
const SLOWER = 8;

/** The requests under way, and the choice of the next. */
export class Scheduler {
  readonly requests: Set<RangeRequest> = new Set();
  /** Whether a response of this download has shown which version is to be saved. */
  isConfirmed = false;
  readonly limit: RateLimit | undefined;
  /** Tells the download loop that there may be more to plan. */
  wake: () => void = () => {};
  #sources: Source[];
  #target: Target;
  #settings: Settings;

  constructor(sources: Source[], target: Target, settings: Settings) {
    this.#sources = sources;
    this.#target = target;
    this.#settings = settings;
    const { maxBytesPerSecond } = settings;
    if (maxBytesPerSecond) this.limit = new RateLimit(maxBytesPerSecond);
  }

  /** The open responses of a server. */
  sending(source: Source): number {
    return this.#requestsTo(source).filter(({ acceptedAt }) =>
      acceptedAt !== undefined
    ).length;
  }

  /** Gives the next request to make, if there is one now, and counts it as under way. */
  next(): RangeRequest | undefined {
    // If the first server fails before its first byte, a mirror has nothing to wait for.
    const isAtStart = this.requests.size === 0 && this.#target.saved.size === 0;
    const isAlone = !this.isConfirmed || !this.#target.isResumable || isAtStart;
    if (this.requests.size >= (isAlone ? 1 : this.#settings.connections)) {
      return;
    }
    const request = isAlone ? this.#firstRequest() : this.#extraRequest();
    if (request) this.requests.add(request);
    return request;
  }

  /** Whether the rest of a response would bring nothing that others do not. */
  isSpent(request: RangeRequest): boolean {
    const { acceptedAt, position, last, ranges, source } = request;
    if (acceptedAt === undefined) {
      return this.#target.isComplete && this.isConfirmed;
    }
    if (request.mustFinish) return false;
    const next = this.#target.nextMissing(position)?.[0] ?? Infinity;
    if (request.sample) return this.isConfirmed && this.#target.isComplete;
    // Only the body's end is left. Reading it proves the length and frees the connection.
    if (position > last) return false;
    if (next > last) return true;
    if (ranges.length > 1) return next > ranges.at(-1)![1];
    if (
      next === position ||
      (request.savedBytes === 0 && next - position < LEAD_IN_BYTES)
    ) return false;
    // If the server grants no new request, this one must read on through saved bytes.
    const isLastChance = source.hasDenied || source.mostRanges === 0;
    return !(isLastChance &&
      this.#plan().free.some(([first, end]) =>
        end >= position && first <= last
      ));
  }

  /** The one request that finds out what the file is, or that must bring all of it. */
  #firstRequest(): RangeRequest | undefined {
    const alive = this.#sources.filter(({ fault }) => fault === undefined);
    const source =
      alive.find(({ failures }) => failures < FAILURES_BEFORE_MIRROR) ??
        alive.find((source) => source.allows(0));
    if (!source?.allows(0)) return;
    const target = this.#target;
    const plan = this.#plan();
    if (this.#settings.ranges) {
      const share = plan.share(
        target.isResumable ? this.#settings.connections : 1,
        source.mostRanges,
      );
      return this.#request(
        source,
        source.asksFromStart || share.length === 0 ? [[0, 0]] : share,
      );
    }
    if (this.#settings.delta) return this.#deltaRequest(source, plan);
    if (source.asksFromStart || !target.isResumable) {
      return this.#request(source, [[0, OPEN_END]]);
    }
    // The range is open-ended, as the link may work only once.
    return this.#sampling(source, OPEN_END) ??
      this.#request(source, [
        plan.free[0] ? [plan.free[0][0], OPEN_END] : [0, 0],
      ]);
  }

  /** A delta's first request is not open-ended, as most of the file may be had locally. */
  #deltaRequest(source: Source, plan: Plan): RangeRequest {
    const { delta, connections } = this.#settings;
    const { isResumable } = this.#target;
    if (source.asksFromStart || !isResumable) {
      return this.#request(source, [[0, 0]]);
    }
    const share = plan.share(connections, source.mostRanges || 1);
    const first = share[0]?.[0] ?? 0;
    return this.#sampling(source) ??
      this.#request(
        source,
        delta === "gaps" && share.length > 0 ? share : [[first, first]],
      );
  }

  #extraRequest(): RangeRequest | undefined {
    if (this.#target.isComplete) return;
    const plan = this.#plan();
    let room = this.#settings.connections - this.requests.size;
    for (const source of this.#byPreference()) {
      const open = this.#requestsTo(source).length;
      if (!source.version && open > 0) continue;
      if (!source.version && this.#target.saved.size === 0) {
        // A connection is reserved for this mirror until there are saved bytes to compare with its own.
        if (--room === 0 && this.requests.size > 0) return;
        continue;
      }
      if (!source.allows(open)) continue;
      const sampling = this.#sampling(source);
      if (sampling) return sampling;
      if (source.asksFromStart) {
        return this.#request(source, [[
          0,
          this.#settings.ranges ? 0 : OPEN_END,
        ]]);
      }
      const share = plan.share(
        room,
        this.#settings.ranges || this.#settings.delta
          ? source.mostRanges || 1
          : 1,
      );
      if (
        share.length > 0 && !(this.limit?.isBinding && this.requests.size > 0)
      ) return this.#request(source, share);
      if (this.limit?.isBinding || source.mostRanges === 0) continue;
      const range = plan.takeOver({
        rate: this.#rateOf(source),
        latencyMs: source.latencyMs,
      });
      if (range) return this.#request(source, [range]);
    }
  }

  /** Orders the servers: first those without a connection, unless they are slow, and then by speed. */
  #byPreference(): Source[] {
    const rated = this.#sources.filter(({ fault, isWaiting }) =>
      fault === undefined && !isWaiting
    )
      .map((source) => ({
        source,
        open: this.#requestsTo(source).length,
        rate: this.#rateOf(source),
      }));
    const best = Math.max(0, ...rated.map(({ rate = 0 }) => rate));
    const score = ({ open, rate = best }: typeof rated[number]): number =>
      open === 0 && rate * SLOWER >= best
        ? 2 * best + 1 + rate
        : rate + 1 / (open + 2);
    return rated.sort((a, b) => score(b) - score(a)).map(({ source }) =>
      source
    );
  }

  #rateOf(source: Source): number | undefined {
    const rates = this.#requestsTo(source).map(({ rate }) => rate ?? 0);
    return Math.max(source.rate ?? 0, ...rates) || undefined;
  }

  /** Makes a request that begins with saved bytes, if the server has yet to show that it has the same file. */
  #sampling(source: Source, last?: number): RangeRequest | undefined {
    const saved = this.#target.saved.next(0);
    if (source.version || !saved) return;
    const first = Math.max(saved[0], saved[1] + 1 - SAMPLE_BYTES);
    const request = this.#request(source, [[first, last ?? saved[1]]]);
    request.sample = [first, saved[1]];
    return request;
  }

  #request(source: Source, ranges: ByteRange[]): RangeRequest {
    const asked: ByteRange[] = source.mostRanges === 0
      ? [[0, OPEN_END]]
      : source.fit(ranges);
    return new RangeRequest(source, asked, this.#requestsTo(source).length > 0);
  }

  #requestsTo(source: Source): RangeRequest[] {
    return [...this.requests].filter((request) => request.source === source);
  }

  #plan(): Plan {
    const { saved, wanted } = this.#target;
    return new Plan(
      saved.missing(wanted),
      [...this.requests].filter(({ signal }) => !signal.aborted),
    );
  }
}
