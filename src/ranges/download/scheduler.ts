// Gives free connections their work: which server is asked next, and for what.
import type { ByteRange } from "../range_set.ts";
import { Lane } from "./lane.ts";
import { OPEN_END, type Settings } from "./options.ts";
import { Plan } from "./planner.ts";
import type { RateLimit } from "./rate_limit.ts";
import type { Source } from "./source.ts";
import type { Target } from "./target.ts";

const SAMPLE_BYTES = 16 * 1024;
/** A response that starts a little early is read on to its first missing byte. */
const LEAD_IN_BYTES = 256 * 1024;
/** A mirror stands in for the URL after this many failures in a row. */
const FAILURES_OF_THE_DEAD = 3;
/** A mirror that is this many times slower than the best gets no more work. */
const SLOWER = 8;

/** The requests under way, and the choice of the next. */
export class Scheduler {
  readonly lanes: Set<Lane> = new Set();
  /** Whether a response of this run has shown which version is to be saved. */
  isConfirmed = false;
  #sources: Source[];
  #target: Target;
  #settings: Settings;
  #limit: RateLimit | undefined;

  constructor(
    sources: Source[],
    target: Target,
    settings: Settings,
    limit: RateLimit | undefined,
  ) {
    this.#sources = sources;
    this.#target = target;
    this.#settings = settings;
    this.#limit = limit;
  }

  /** The open responses of a server. */
  sending(source: Source): number {
    return this.#lanesOf(source).filter(({ acceptedAt }) =>
      acceptedAt !== undefined
    ).length;
  }

  /** Gives the next request to make, if there is one now, and counts it as under way. */
  next(): Lane | undefined {
    // If the first server fails before its first byte, a mirror has nothing to wait for.
    const isAtStart = this.lanes.size === 0 && this.#target.saved.size === 0;
    const isAlone = !this.isConfirmed || !this.#target.isResumable || isAtStart;
    if (this.lanes.size >= (isAlone ? 1 : this.#settings.connections)) return;
    const lane = isAlone ? this.#opening() : this.#further();
    if (lane) this.lanes.add(lane);
    return lane;
  }

  /** Whether the rest of a lane's response would bring nothing that others do not. */
  isSpent(lane: Lane): boolean {
    const { acceptedAt, position, last, ranges, source } = lane;
    if (acceptedAt === undefined) {
      return this.#target.isComplete && this.isConfirmed;
    }
    if (lane.mustFinish) return false;
    const next = this.#target.nextMissing(position)?.[0] ?? Infinity;
    if (lane.sample) return this.isConfirmed && this.#target.isComplete;
    // All that is left of it is its end, which proves its length and frees its connection.
    if (position > last) return false;
    if (next > last) return true;
    if (ranges.length > 1) return next > ranges.at(-1)![1];
    if (
      next === position ||
      (lane.savedBytes === 0 && next - position < LEAD_IN_BYTES)
    ) return false;
    // Where no new request is granted, this one must run on through what is saved.
    const isLastChance = source.hasDenied || source.mostRanges === 0;
    return !(isLastChance &&
      this.#plan().free.some(([first, end]) =>
        end >= position && first <= last
      ));
  }

  /** The one request that finds out what the file is, or that must bring all of it. */
  #opening(): Lane | undefined {
    const alive = this.#sources.filter(({ fault }) => fault === undefined);
    const source =
      alive.find(({ failures }) => failures < FAILURES_OF_THE_DEAD) ??
        alive.find((source) => source.allows(0));
    if (!source?.allows(0)) return;
    const target = this.#target;
    const plan = this.#plan();
    if (this.#settings.ranges) {
      const share = plan.share(
        target.isResumable ? this.#settings.connections : 1,
        source.mostRanges,
      );
      return this.#lane(
        source,
        source.asksFromStart || share.length === 0 ? [[0, 0]] : share,
      );
    }
    if (source.asksFromStart || !target.isResumable) {
      return this.#lane(source, [[0, OPEN_END]]);
    }
    // It is open-ended, as the link may work only once.
    return this.#sampling(source, OPEN_END) ??
      this.#lane(source, [plan.free[0] ? [plan.free[0][0], OPEN_END] : [0, 0]]);
  }

  #further(): Lane | undefined {
    if (this.#target.isComplete) return;
    const plan = this.#plan();
    let room = this.#settings.connections - this.lanes.size;
    for (const source of this.#byPromise()) {
      const open = this.#lanesOf(source).length;
      if (!source.version && open > 0) continue;
      if (!source.version && this.#target.saved.size === 0) {
        // Its place is kept until there are bytes to compare with.
        if (--room === 0 && this.lanes.size > 0) return;
        continue;
      }
      if (!source.allows(open)) continue;
      const sampling = this.#sampling(source);
      if (sampling) return sampling;
      if (source.asksFromStart) {
        return this.#lane(source, [[0, this.#settings.ranges ? 0 : OPEN_END]]);
      }
      const share = plan.share(
        room,
        this.#settings.ranges ? source.mostRanges || 1 : 1,
      );
      if (
        share.length > 0 && !(this.#limit?.isBinding && this.lanes.size > 0)
      ) return this.#lane(source, share);
      if (this.#limit?.isBinding || source.mostRanges === 0) continue;
      const range = plan.takeOver({
        rate: this.#rateOf(source),
        latencyMs: source.latencyMs,
      });
      if (range) return this.#lane(source, [range]);
    }
  }

  /** A server without a connection comes first, unless it is slow, and then the fastest. */
  #byPromise(): Source[] {
    const rated = this.#sources.filter(({ fault, isWaiting }) =>
      fault === undefined && !isWaiting
    )
      .map((source) => ({
        source,
        open: this.#lanesOf(source).length,
        rate: this.#rateOf(source),
      }));
    const best = Math.max(0, ...rated.map(({ rate = 0 }) => rate));
    const promise = ({ open, rate = best }: typeof rated[number]): number =>
      open === 0 && rate * SLOWER >= best
        ? 2 * best + 1 + rate
        : rate + 1 / (open + 2);
    return rated.sort((a, b) => promise(b) - promise(a)).map(({ source }) =>
      source
    );
  }

  #rateOf(source: Source): number | undefined {
    const rates = [
      source.rate,
      ...this.#lanesOf(source).map(({ rate }) => rate),
    ];
    return Math.max(0, ...rates.map((rate) => rate ?? 0)) || undefined;
  }

  /** For a server that has not shown the file yet: a request that begins with saved bytes. */
  #sampling(source: Source, last?: number): Lane | undefined {
    const saved = this.#target.saved.next(0);
    if (source.version || !saved) return;
    const sample: ByteRange = [
      Math.max(saved[0], saved[1] + 1 - SAMPLE_BYTES),
      saved[1],
    ];
    return Object.assign(this.#lane(source, [[sample[0], last ?? sample[1]]]), {
      sample,
    });
  }

  #lane(source: Source, ranges: ByteRange[]): Lane {
    const asked: ByteRange[] = source.mostRanges === 0
      ? [[0, OPEN_END]]
      : source.fit(ranges);
    return new Lane(source, asked, this.#lanesOf(source).length > 0);
  }

  #lanesOf(source: Source): Lane[] {
    return [...this.lanes].filter((lane) => lane.source === source);
  }

  #plan(): Plan {
    const { saved, wanted } = this.#target;
    return new Plan(
      saved.missing(wanted),
      [...this.lanes].filter(({ signal }) => !signal.aborted),
    );
  }
}
