import type { ByteRange } from "../range_set.ts";
import type { Claim } from "./planner.ts";
import type { Source } from "./source.ts";
import type { Version } from "./version.ts";

/** A speed means nothing until bytes have flowed for this long. */
const SETTLING_MS = 100;
/** A speed is measured over the last one or two spans of this length. */
const SPAN_MS = 1000;
/** A request that brings nothing for this long has a speed of zero. */
const SILENCE_MS = 1000;

/** One request of a download: its ranges, its progress and its speed. */
export class RangeRequest implements Claim {
  readonly source: Source;
  ranges: ByteRange[];
  position: number;
  /** The offset of the last byte that its response holds. */
  last = Infinity;
  /** Whether the same server was already sending when this began. Its refusal then only shows a connection limit. */
  readonly isExtra: boolean;
  /** Saved bytes that the request reads again, to show that its server has the same file. */
  sample: ByteRange | undefined;
  /** The file as its response describes it. */
  version: Version | undefined;
  /** When its response was accepted. */
  acceptedAt: number | undefined;
  /** Whether the body must be read to its end, because only its length proves its offsets. */
  mustFinish = false;
  /** Bytes that it has added to the file. */
  savedBytes = 0;
  /** Its response's Retry-After. */
  retryAfter: string | null | undefined;
  /** Settles once the request writes no more. */
  ended: Promise<void> | undefined;
  #controller = new AbortController();
  #startedAt = performance.now();
  #bytes = 0;
  #marks: [time: number, bytes: number][] = [];

  constructor(source: Source, ranges: ByteRange[], isExtra: boolean) {
    this.source = source;
    this.ranges = ranges;
    this.position = ranges[0][0];
    this.isExtra = isExtra;
  }

  /** Aborts when the request is stopped. */
  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  get rate(): number | undefined {
    const now = performance.now();
    if (this.acceptedAt === undefined) {
      return now - this.#startedAt > SILENCE_MS + 3 * this.source.latencyMs
        ? 0
        : undefined;
    }
    const [time, bytes] = this.#marks[0];
    // A first burst, or a pause of the event loop, must not pass for a stall.
    const leastMs = this.#bytes === 0 ? SILENCE_MS : SETTLING_MS;
    return now - time < leastMs
      ? undefined
      : (this.#bytes - bytes) / (now - time);
  }

  /** Its speed once it is over, even if that was too soon for `rate`. */
  get finalRate(): number {
    return this.rate ?? this.#bytes / (performance.now() - this.#startedAt + 1);
  }

  /** Notes that its response will be saved. */
  accept(): void {
    this.acceptedAt = performance.now();
    this.#marks = [[this.acceptedAt, 0]];
    this.source.latencyMs = this.acceptedAt - this.#startedAt;
  }

  /** Notes that `bytes` more have come. */
  advance(bytes: number): void {
    this.#bytes += bytes;
    const now = performance.now();
    const latest = this.#marks.at(-1)!;
    if (now - latest[0] >= SPAN_MS) this.#marks = [latest, [now, this.#bytes]];
  }

  /** Ends the request. Without a `failure`, the request counts as no longer needed. */
  stop(failure?: Error): void {
    this.#controller.abort(failure ?? null);
  }
}
