// What the two protocols have in common, and where each has its own say.
import type { SplitError } from "../engine/error.ts";
import type { SplitLimits } from "../stores/contract.ts";
import type { Checksum } from "./checksum.ts";
import type { Finished, Unfinished } from "./state.ts";

/** The limits that clients are told. */
export interface Offer {
  maxBytes: number;
  /** The option that sets `maxBytes`. */
  limitName: string;
  maxAppendBytes: number;
}

/** What a request that brings bytes says about them. */
export interface Addition {
  /** Whether its body belongs to the upload. */
  hasBody: boolean;
  /** The length that it gives the whole upload. */
  length?: number;
  /** Whether it says that its end is the upload's. */
  completes?: boolean;
  checksum?: Checksum;
}

/** One protocol's headers and statuses. What reads a request throws its refusal. */
export interface Dialect {
  /** Starts each upload's id, so that a bare URL tells its protocol. */
  name: string;
  /** Whether an upload is whole as soon as it has its length. */
  endsAtLength: boolean;
  checkVersion(headers: Headers, method: string): void;
  readCreation(headers: Headers): Addition;
  readAppend(headers: Headers): Addition & { offset: number };
  /** For a creation, which has a `location`, or an append that leaves more to come. */
  acknowledge(upload: Unfinished, offer: Offer, location?: string): Response;
  /** For a creation or an append that has finished the upload. */
  conclude(upload: Finished, location?: string): Response;
  /** For an append to an upload that had finished before. */
  repeat(
    upload: Finished,
    offset: number,
    bringsBytes: boolean,
  ): Response;
  /** For HEAD and GET. */
  describe(
    upload: Unfinished | Finished,
    method: string,
    offer: Offer,
  ): Response;
  /** For DELETE. */
  confirmEnd(): Response;
  refuse(error: SplitError, method: string, offer: Offer): Response;
}

/** The largest integer that a Structured Field can hold. */
export const LARGEST_NUMBER = 999_999_999_999_999;

/** No upload can be larger than the room that its owner may fill. */
export function offerOf(
  limits: SplitLimits,
  { hasOwners, maxAppendBytes }: { hasOwners: boolean; maxAppendBytes: number },
): Offer {
  const names = ["maxRequestBytes", "maxStoredBytes", "maxOwnerBytes"] as const;
  const [limitName] = names.slice(0, hasOwners ? 3 : 2).sort((a, b) =>
    limits[a] - limits[b]
  );
  return {
    maxBytes: Math.min(limits[limitName], LARGEST_NUMBER),
    limitName,
    maxAppendBytes,
  };
}

/** The media type of a request's body, in lower case. */
export function mediaType(headers: Headers): string {
  return (headers.get("content-type") ?? "").split(";")[0].trim().toLowerCase();
}
