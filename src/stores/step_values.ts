// What the steps of a store are given, and what they give back.

/** The server's settings that a store enforces. See `SplitRequestsOptions`. */
export type SplitLimits =
  & Record<
    | "maxRequestBytes"
    | "maxTransfers"
    | "maxStoredBytes"
    | "maxOwnerTransfers"
    | "maxOwnerBytes"
    | "idleTimeoutMs"
    | "maxLifetimeMs",
    number
  >
  & { ids: "random" | "sequential" };

/** Who makes a call. A transfer is visible only with its owner, path and key. */
export interface SplitCaller {
  /** What the `owner` option returned, if there is one. */
  owner: string | undefined;
  /** The path of the URL. */
  path: string;
  /** The `splitKey`, if the call has one. */
  key: string | undefined;
  /** The limits in force. */
  limits: SplitLimits;
  /**
   * Whether the client has promised a release. It may come back after an outage,
   * so an answer that was read stays for the idle timeout, unless room is needed.
   */
  keepsAnswer?: boolean;
  /**
   * Whether `leaveReceipt`, and not reading, decides when a full store may drop
   * the answer. A request that is dropped for room then leaves an empty receipt.
   */
  leavesReceipt?: boolean;
  /**
   * Whether a run that this call starts may end in `reopen`. Its request then keeps
   * its id meanwhile, so that the client's next try cannot reach another request.
   */
  mayReopen?: boolean;
}

/** Why a store declined a step: a bad reference, or the limit that was hit. */
export type SplitRefusal =
  | "unknownRequest"
  | "unknownResponse"
  | "badIndex"
  | "countConflict"
  | "interrupted"
  | "maxRequestBytes"
  | "maxTransfers"
  | "maxStoredBytes"
  | "maxOwnerTransfers"
  | "maxOwnerBytes";

/** What a call says about the packet that it brings. */
export interface SplitPacket {
  /** Its place in the request, from 0. */
  index: number;
  /** The request's id. The packet that opens a transfer has none. */
  requestId?: number;
  /** How many packets the request has. `Infinity` leaves that to `seal`. */
  count?: number;
  /** What to keep of an opening packet's method, URL and headers. It is opaque. */
  head: string;
  /** The packet's declared length. Times the count, it estimates the request's length. */
  length?: number;
  /** The whole request's declared length. */
  requestLength?: number;
  /** Where the client says that the packet starts in the request. It is only a hint, and may be wrong. */
  offset?: number;
}

/** A request that has all its packets, and awaits its one run of the handler. */
export interface SplitWholeRequest {
  /** The name by which the steps of the run refer to it. */
  transfer: string;
  /** The `head` that opened it. */
  head: string;
  /** How many packets it has. */
  count: number;
  /** The sum of their lengths. */
  bytes: number;
}

/** How a run of the handler ended. */
export interface SplitOutcome {
  /** The answer's status and headers, or the failure. It is opaque. */
  summary: string;
  /** Whether there is no answer. */
  failed: boolean;
}

/** What stays of an answer that a full store drops. */
export interface SplitReceipt {
  /** Up to 2,048 characters. It is opaque. */
  text: string;
  /** Whether the text holds the whole answer, so that the answer may be dropped at once. */
  isWhole: boolean;
  /**
   * Ends the transfer, and any receipt of it, this long from now at the latest.
   * It holds even if an earlier receipt was left, and never prolongs a life.
   */
  lifeMs?: number;
}

/** One packet of an answer, with what all its packets share. */
export interface SplitAnswerPacket {
  /** The answer's id. */
  id: number;
  /** How many packets it has. */
  count: number;
  /** The `summary` that finished it. */
  summary: string;
  /** The bytes. */
  packet: Uint8Array;
}

/** What a store holds of a transfer. */
export type SplitHolding =
  | { state: "running" | "answered" }
  | {
    state: "receiving";
    requestId: number;
    /** The `head` that opened it. */
    head: string;
    /** How many packets are held. */
    count: number;
    /** The sum of their lengths. */
    bytes: number;
    /** When it ends unless it makes progress, in milliseconds since 1970. */
    expiresAt: number;
    /** The packets in the requested range that the store holds, in order. */
    packets: [index: number, length: number, tag: string | undefined][];
  };

/** What is counted against the limits. */
export interface SplitUsage {
  /** Transfers in any state. */
  transfers: number;
  /** Their bytes, with those still arriving and bookkeeping. */
  bytes: number;
}

/** The result of {@linkcode SplitStore.admit}. */
export type SplitAdmission = "admitted" | "whole" | SplitRefusal;

/** The result of {@linkcode SplitStore.commit}. */
export type SplitCommitment =
  | number
  | SplitWholeRequest
  | "whole"
  | SplitRefusal;

/** The result of {@linkcode SplitStore.read}. */
export type SplitReading = SplitAnswerPacket | "running" | SplitRefusal;
