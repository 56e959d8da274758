import type { Context } from "../../engine/options.ts";
import type { ArrivingPackets } from "./arriving_packets.ts";

/** All that the server knows while it replies to one call of the split protocol. */
export interface SplitContext extends Context {
  arrivals: ArrivingPackets;
  /** Most packets in one raw reply. */
  longestBatch: number;
}
