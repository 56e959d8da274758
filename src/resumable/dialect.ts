// The interface behind which tus and the draft differ.
import type { SplitError } from "../engine/error.ts";
import type { SplitLimits } from "../stores/contract.ts";
import type { Checksum } from "./checksum.ts";
import type { FinishedUpload, UnfinishedUpload } from "./state.ts";

/** The limits that clients are told. */
export interface Offer {
  maxBytes: number;
  /** The option that sets `maxBytes`. */
  limitName: string;
  maxAppendBytes: number;
}

/** What the headers of a call that brings bytes say about them. */
export interface AppendTerms {
  /** Whether the call's body belongs to the upload. */
  hasBody: boolean;
  /** The length of the whole upload, if the call gives one. */
  length?: number;
  /** Whether the call says that its body is the end of the upload. */
  completes?: boolean;
  checksum?: Checksum;
}

/** One protocol's headers and statuses. The methods that read headers throw if those are wrong. */
export interface Dialect {
  /** Each upload's id starts with this, so that its URL alone tells its protocol. */
  name: string;
  /** Whether an upload is whole as soon as it has its length. */
  endsAtLength: boolean;
  checkVersion(headers: Headers, method: string): void;
  readCreation(headers: Headers): AppendTerms;
  readAppend(headers: Headers): AppendTerms & { offset: number };
  /** Checks the headers of a HEAD or a DELETE. */
  checkBodiless?(headers: Headers, method: string): void;
  /** The headers of a 104, but for Location, if the creation with `headers` may get one. */
  announce?(
    upload: UnfinishedUpload,
    offer: Offer,
    headers: Headers,
  ): Record<string, string> | undefined;
  /** The reply that passes on the application's `answer`, and tells no offset. */
  relay(answer: Response): Response;
  /** The reply to a creation or an append whose run gave `failure`, a status of `rerunOn`. */
  postpone(
    upload: UnfinishedUpload,
    failure: Response,
    location?: string,
  ): Response;
  /** The reply to a creation, which has a `location`, or to an append, while bytes are missing. */
  acknowledge(
    upload: UnfinishedUpload,
    offer: Offer,
    location?: string,
  ): Response;
  /** The reply to a creation or an append that has finished the upload. */
  conclude(upload: FinishedUpload, location?: string): Response;
  /** The reply to an append to an upload that had finished before. */
  repeat(
    upload: FinishedUpload,
    offset: number,
    bringsBytes: boolean,
  ): Response;
  /** The reply that tells the offset. `method` is the one on the wire. */
  describe(
    upload: UnfinishedUpload | FinishedUpload,
    method: string,
    offer: Offer,
  ): Response;
  /** The reply to DELETE. */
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
