// The work of RedisStore that depends on whether bytes are in Redis or in a bucket.
import type { Segment } from "../objects/read_ahead.ts";
import type { SplitCaller, SplitRefusal } from "../contract.ts";
import type { StepReply } from "./replies.ts";

/** A transfer whose handler runs on this server, and its caller. */
export type Run = { caller: SplitCaller; transfer: string };

/** One packet on its way into a transfer. `name` is unique to this attempt. */
export type Intake = { caller: SplitCaller; transfer: string; name: string };

/** Moves packets, and leaves every rule to the script. Methods are named as in `SplitStore`. */
export interface PacketStorage {
  spill(intake: Intake, bytes: Uint8Array): Promise<void>;
  commit(
    intake: Intake,
    body: Uint8Array,
    tag?: string,
  ): Promise<StepReply<"commit">>;
  /** Forgets what was spilled. Never rejects. */
  abandon(intake: Intake): Promise<void>;
  /** Gives the segments of a packet, or nothing if it is missing. With `keep`, the packet stays. */
  take(run: Run, index: number, keep: boolean): Promise<Segment[] | undefined>;
  append(run: Run, packets: Uint8Array[]): Promise<"appended" | SplitRefusal>;
  /** Stores what is left of the answer, unless the run `failed`. The step `finish` follows. */
  endAnswer(run: Run, failed: boolean): Promise<void>;
}
