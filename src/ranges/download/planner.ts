// Decides which bytes a free connection asks for. It does no I/O.
import { type ByteRange, RangeSet, sizeOf } from "../range_set.ts";

/** What one request is expected to bring. Claims only guide the plan: a response may save any missing byte. */
export interface Claim {
  ranges: ByteRange[];
  /** The offset of its next byte. */
  position: number;
  /** Bytes a millisecond, once that can be told. */
  rate: number | undefined;
}

/** The connection that is looking for work. */
export interface FreeConnection {
  /** Bytes a millisecond that it can expect, if known. */
  rate: number | undefined;
  /** How long its request will take to be answered. */
  latencyMs: number;
}

const SMALLEST_SHARE = 128 * 1024;
/** A take-over of less than the smallest share is worth its request only if it saves this much time. */
const LONG_MS = 500;
/** A take-over must save this much time, because speeds vary and it costs a connection. */
const LEAST_GAIN_MS = 250;

/** The missing bytes, and the requests that will bring them. Make a new one for each decision. */
export class Plan {
  /** The missing bytes that no request is on its way to. */
  readonly free: ByteRange[];
  #stretches = new Map<Claim, ByteRange>();

  /** `claims` come oldest first. */
  constructor(missing: ByteRange[], claims: Claim[]) {
    const gaps = new RangeSet(missing);
    const claimed = new RangeSet();
    for (const [order, claim] of claims.entries()) {
      const { ranges, position } = claim;
      if (ranges.length > 1) {
        for (const [first, last] of ranges) claimed.add(first, last);
        continue;
      }
      // A claim reaches to the next saved byte, or to where another has begun.
      const gap = gaps.next(position);
      if (!gap || gap[0] > position) continue;
      const starts = claims.filter((other, at) =>
        other.ranges.length === 1 &&
        (other.position > position ||
          (other.position === position && at > order))
      ).map((other) => other.position - 1);
      const last = Math.min(gap[1], ranges[0][1], ...starts);
      if (last >= position) this.#stretches.set(claim, [position, last]);
      claimed.add(position, last);
    }
    this.free = claimed.missing(missing);
  }

  /** Free ranges for one of `connections` that are to share them, `mostRanges` at most. */
  share(connections: number, mostRanges: number): ByteRange[] {
    let room = Math.max(
      Math.ceil(sizeOf(this.free) / connections),
      SMALLEST_SHARE,
    );
    const share: ByteRange[] = [];
    for (const [first, last] of this.free.slice(0, mostRanges)) {
      if (room <= 0) break;
      // One long range is split later, when more is known.
      share.push([
        first,
        share.length === 0 ? last : Math.min(last, first + room - 1),
      ]);
      room -= last - first + 1;
    }
    return share;
  }

  /**
   * The end of what the slowest request has left: half, or at different speeds as
   * much as lets both finish together. Gives nothing where that would not pay.
   */
  takeOver(connection: FreeConnection): ByteRange | undefined {
    let best: { range: ByteRange; gainMs: number } | undefined;
    for (const [claim, [first, last]] of this.#stretches) {
      const left = last - first + 1;
      // Before any speed is known, size alone decides.
      const theirs = claim.rate ?? connection.rate ?? 0.001;
      const ours = connection.rate ?? theirs;
      const fraction = theirs === 0 ? 1 : ours / (ours + theirs);
      const gainMs = left / theirs * fraction - connection.latencyMs;
      const size = Math.ceil(left * fraction);
      const pays = gainMs > LEAST_GAIN_MS &&
        (size >= SMALLEST_SHARE ||
          (claim.rate !== undefined && gainMs > LONG_MS));
      if (!pays || gainMs <= (best?.gainMs ?? 0)) continue;
      // A very slow request would take long over even a small remainder, so it keeps none.
      const takesAll = fraction > 0.75 && left - size < SMALLEST_SHARE / 8;
      best = { range: [takesAll ? first : last + 1 - size, last], gainMs };
    }
    return best?.range;
  }
}
