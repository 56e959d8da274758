// Chooses the size of packets: smaller behind a proxy's cap, and larger where that pays.
import type { Body } from "../body/body.ts";
import { MOST_SLACK } from "../body/cut_packets.ts";
import { isBrowser } from "../browser.ts";

const FIRST_BYTES = 1_000_000;
const LEAST_BYTES = 16_000;
/** With only two sizes, a client that resumes can work out where the stored packets lie. */
export const GROWN_BYTES = 8_000_000;
/** Where a packet takes longer, the link is full, and larger ones would only lose more in a failure. */
const SLOW_MS = 4000;

/** Whether a packet of `length` was cut at the grown size. Text is cut a little before it. */
export function isGrownLength(length: number): boolean {
  return Math.abs(length - GROWN_BYTES) <= MOST_SLACK;
}

/** The size of one request's packets, over all its fresh starts. */
export class PacketSize {
  /** The size of a packet that has not grown. */
  bytes: number;
  /** The longest packet that has arrived. */
  provenBytes = 0;
  /** Whether packets of `GROWN_BYTES` may be sent. Once false, this stays false. */
  mayGrow: boolean;
  /** Whether the size is still the default: none was given, and none has failed. */
  isDefault: boolean;
  /** Whether a body that fits one packet may be followed by an empty one. */
  mayPad = true;
  #isGiven: boolean;

  /** A `given` size never changes. */
  constructor(given: number | undefined, { canSeek }: Body) {
    this.bytes = given ?? FIRST_BYTES;
    this.#isGiven = given !== undefined;
    this.isDefault = !this.#isGiven;
    // Only a browser limits connections. Elsewhere, more calls fill a link with less
    // memory.
    this.mayGrow = this.isDefault && canSeek && isBrowser();
  }

  /** Learns from a packet of `length` bytes that arrived in `ms`. */
  note(length: number, ms: number): void {
    this.provenBytes = Math.max(this.provenBytes, length);
    if (ms > SLOW_MS) this.mayGrow = false;
  }

  /** Whether smaller packets could take the place of one of `refused` bytes. */
  mayShrink(refused: number): boolean {
    return !this.#isGiven && refused > LEAST_BYTES;
  }

  /** Halves the size after a proxy has refused a packet of `refused` bytes, if it may. */
  shrink(refused: number): boolean {
    if (!this.mayShrink(refused)) return false;
    this.bytes = Math.max(Math.ceil(refused / 2), LEAST_BYTES);
    this.refuseGrowth();
    return true;
  }

  /** Notes that a grown packet did not arrive. */
  refuseGrowth(): void {
    this.mayGrow = this.isDefault = false;
  }
}
