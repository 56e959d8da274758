// Compares a body with the packets that the server has stored from an earlier
// `splitFetch`.
import { SplitError } from "../../../engine/error.ts";
import type { Envelope } from "../../wire/envelope.ts";
import {
  Fingerprint,
  fingerprintOf,
  type RequestPrint,
} from "../../../engine/fingerprint.ts";
import { BLOCK_BYTES } from "../../../internal/blocks.ts";
import { LISTED_PACKETS } from "../../wire/query.ts";
import type { Body } from "../body/body.ts";
import type { OpenCutter } from "../body/cut_packets.ts";
import type { Session } from "../call/session.ts";

/** A packet on the server. */
interface ListedPacket {
  length: number;
  fingerprint: string | null | undefined;
}

/** No more packets in a row can be missing than a client has calls under way. */
const WIDEST_GAP = 32;

/** The server's list of packets, fetched a page at a time. */
export class StoredPackets {
  #session: Session;
  #page = new Map<number, ListedPacket>();
  #pageEnd = 0;
  #unlisted: number;
  /** The gap of missing packets that was last measured. */
  #gap: { end: number; firstGrown?: number } = { end: 0 };

  /** `first` is the reply to the call that took the transfer over. */
  constructor(session: Session, first: Envelope) {
    this.#session = session;
    this.#unlisted = first.heldPackets ?? 0;
    this.#take(first);
  }

  /** The packet at `index`, if the server has one. Indexes must not go back. */
  async get(index: number): Promise<ListedPacket | undefined> {
    if (index >= this.#pageEnd && this.#unlisted > 0) {
      const reply = await this.#session.ask({
        kind: "list",
        index: this.#pageEnd,
      });
      // What cannot be listed is sent again.
      if ("held" in reply) this.#take(reply);
      else this.#unlisted = 0;
    }
    return this.#page.get(index);
  }

  /**
   * The size that the missing packet at `index` must have for the next stored
   * packet to keep its place. Gives nothing if none follows, or if no mix of the
   * two sizes leads to its bytes.
   */
  async sizeInGap(
    body: Body,
    cutter: OpenCutter,
    { index, offset }: { index: number; offset: number },
    [small, grown]: [number, number],
  ): Promise<number | undefined> {
    if (index >= this.#gap.end) {
      let end = index + 1;
      while (end < index + WIDEST_GAP && !this.#page.has(end)) end++;
      const after = this.#page.get(end);
      if (!after) return undefined;
      this.#gap = { end };
      const missing = end - index;
      for (let grownOnes = 0; grownOnes <= missing; grownOnes++) {
        let start = offset;
        for (let left = missing; left > 0; left--) {
          start = await cutter.endOf(start, left > grownOnes ? small : grown);
        }
        if (!await matchesStored(body, start, after)) continue;
        this.#gap.firstGrown = end - grownOnes;
        break;
      }
    }
    const { firstGrown } = this.#gap;
    return firstGrown && (index < firstGrown ? small : grown);
  }

  #take({ held = [] }: Envelope): void {
    this.#page.clear();
    for (const [index, length, fingerprint] of held) {
      if (!Number.isSafeInteger(length) || length < 0) {
        throw new SplitError("The server's list of packets is malformed");
      }
      this.#page.set(index, { length, fingerprint });
    }
    this.#pageEnd += LISTED_PACKETS;
    this.#unlisted -= held.length;
  }
}

/** Whether the body has that packet's bytes at `start`. */
export async function matchesStored(
  body: Body,
  start: number,
  listed: ListedPacket,
): Promise<boolean> {
  return await fingerprintRange(body, start, listed.length) ===
    (listed.fingerprint ?? "");
}

/** Whether the body is, byte for byte, the request that `print` describes. */
export async function isSameRequest(
  body: Body,
  print: RequestPrint | undefined,
): Promise<boolean> {
  if (!print) return false;
  let total = 0;
  for (const [length, times] of print.lengths) total += length * times;
  if ((body.size ?? total) !== total) return false;
  const fingerprints: string[] = [];
  let start = 0;
  for (const [length, times] of print.lengths) {
    for (let turn = 0; turn < times; turn++, start += length) {
      const fingerprint = await fingerprintRange(body, start, length);
      if (!fingerprint) return false;
      fingerprints.push(fingerprint);
    }
  }
  return (await body.read(total, total + 1)).length === 0 &&
    await fingerprintOf(fingerprints) === print.fingerprint;
}

/** Fingerprints `length` bytes from `start`. Gives nothing if the body ends first. */
async function fingerprintRange(
  body: Body,
  start: number,
  length: number,
): Promise<string | undefined> {
  const end = start + length;
  // A stream must keep the whole range, in case it has to be sent.
  const step = body.canSeek ? BLOCK_BYTES : length;
  const fingerprint = new Fingerprint();
  for (let at = start; at < end; at += step) {
    const wanted = Math.min(step, end - at);
    const bytes = await body.read(at, at + wanted);
    if (bytes.length < wanted) return undefined;
    await fingerprint.add(bytes);
  }
  return await fingerprint.finish();
}
