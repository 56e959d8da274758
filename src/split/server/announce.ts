import type { Announcement } from "../wire/envelope.ts";
import type { Context } from "./options.ts";

/** The fields that tell a keyed client what this server takes and can do. */
export function announce(
  { caller, limits, maxPackets, longestRun }: Context,
): Announcement & { keyed?: true } {
  if (caller.key === undefined) return {};
  const { maxRequestBytes, maxStoredBytes, maxOwnerBytes } = limits;
  return {
    keyed: true,
    limits: {
      maxRequestBytes,
      maxPackets,
      maxStoredBytes,
      ...caller.owner !== undefined && { maxOwnerBytes },
    },
    offers: { run: longestRun, status: true },
  };
}
