import type { Context } from "../../engine/options.ts";
import type { Arrivals } from "./arrivals.ts";

/** All that the server knows while it answers one call of the split protocol. */
export interface SplitContext extends Context {
  arrivals: Arrivals;
  /** Most packets in one raw reply. */
  longestBatch: number;
}
