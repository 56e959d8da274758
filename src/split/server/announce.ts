import { canResume } from "../../stores/conventions.ts";
import type { Announcement } from "../wire/envelope.ts";
import type { SplitContext } from "./context.ts";

/** The fields that tell a keyed client what this server takes and can do. */
export function announce(
  context: SplitContext,
): Announcement & { keyed?: true } {
  const { store, caller, limits, maxPackets, longestBatch, arrivals } = context;
  if (caller.key === undefined) return {};
  const { maxRequestBytes, maxStoredBytes, maxOwnerBytes, idleTimeoutMs } =
    limits;
  return {
    keyed: true,
    limits: {
      maxRequestBytes,
      maxPackets,
      maxStoredBytes,
      idleTimeoutMs,
      maxCalls: arrivals.maxCalls,
      ...caller.owner !== undefined && { maxOwnerBytes },
    },
    offers: {
      run: longestBatch,
      status: true,
      resume: canResume(store),
      size: true,
      ...store.moveBody && { offset: true },
      ...context.beforeUpload && { screen: true },
    },
  };
}
