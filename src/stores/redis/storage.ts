// The half of RedisStore's steps that depends on where a transfer's bytes are.
import type { SplitCaller, SplitOutcome, SplitRefusal } from "../contract.ts";
import type { Reply } from "./replies.ts";

/** A running transfer and its caller. */
export interface Run {
  caller: SplitCaller;
  transfer: string;
}

/** A packet on its way in. */
export interface Arrival extends Run {
  upload: string;
}

/** Moves bytes, and leaves every rule to the script. Its methods are named as in `SplitStore`. */
export interface Keeper {
  spill(arrival: Arrival, part: Uint8Array): Promise<void>;
  commit(
    arrival: Arrival,
    body: Uint8Array,
    tag?: string,
  ): Promise<Reply<"commit">>;
  /** Forgets what was spilled. Never rejects. */
  abandon(arrival: Arrival): Promise<void>;
  /** Gives a way to fetch each part of the packet, or nothing if it is missing. */
  take(run: Run, index: number): Promise<Part[] | undefined>;
  append(run: Run, packets: Uint8Array[]): Promise<"appended" | SplitRefusal>;
  finish(run: Run, outcome: SplitOutcome): Promise<number | SplitRefusal>;
}

/** Some of a request's bytes. */
export interface Part {
  length: number;
  /** Gives them in a buffer of their own. */
  fetch(): Promise<Uint8Array>;
}
