// What the protocol asks of storage.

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
   * The client has promised a release, and may come back after an outage. So an
   * answer that was read lingers for the idle timeout, unless room is needed.
   */
  keepsAnswer?: boolean;
  /**
   * Reading an answer does not make it spare, because `leaveReceipt` decides that.
   * A request that is dropped for room leaves an empty receipt.
   */
  leavesReceipt?: boolean;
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
  /** The packet's declared length. With a count, it suggests the request's. */
  length?: number;
  /** The whole request's declared length. */
  requestLength?: number;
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
  /** Whether it has all of the answer, which may then be dropped at once. */
  isWhole: boolean;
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
    /** Those that are held of the packets that were asked about, in order. */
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

/**
 * Where transfers are kept between calls. Each method is one atomic step, so
 * that servers can share a store. A method rejects only if the store cannot be
 * reached.
 *
 * A transfer is *receiving*, then *running*, then *answered*. An *upload* is
 * one packet on its way in, under a unique name that the server chooses. It
 * counts against the limits until it is committed or abandoned, even if its
 * transfer ends first.
 *
 * A store may leave out the optional steps. What needs them is then not offered.
 * Resuming and requests of unknown length need `inspect`, `takeOver` and `seal`.
 * Packets larger than memory need `spill` and `takeAll`. Without `leaveReceipt`
 * and `receipt`, a full store may forget that a resumable upload has finished.
 */
export interface SplitStore {
  /** Larger defaults, from a store that keeps bytes outside memory. */
  readonly defaultLimits?: Partial<
    Record<
      | "maxRequestBytes"
      | "maxResponseBytes"
      | "maxStoredBytes"
      | "idleTimeoutMs"
      | "maxLifetimeMs",
      number
    >
  >;

  /**
   * The bytes that a step is given are the store's to keep. A store whose `spill`
   * and `commit` are done with them once they settle may list both functions
   * here, and the server then uses its buffers again. A subclass or a wrapper
   * that replaces either function still gets bytes of its own.
   */
  readonly copyingSteps?: readonly unknown[];

  /**
   * Starts an upload. Without a `requestId` this opens a transfer with `count`
   * packets and the opaque `head`, unless the caller's key already has one.
   * Gives `"whole"`, and starts nothing, if a keyed request needs no more.
   */
  admit(
    caller: SplitCaller,
    upload: string,
    packet: SplitPacket,
  ): Promise<SplitAdmission>;

  /**
   * Counts `bytes` more for an upload. Passing `maxRequestBytes` ends the
   * transfer.
   */
  reserve(
    caller: SplitCaller,
    upload: string,
    bytes: number,
  ): Promise<"reserved" | SplitRefusal>;

  /**
   * Ends an upload and keeps its body, in place of any earlier copy. Gives the
   * request id while packets are missing. The one call that completes the
   * request gets its description, and must run the handler and `finish`.
   * A `tag` of up to 43 ASCII characters is kept with the packet, for `inspect`.
   */
  commit(
    caller: SplitCaller,
    upload: string,
    body: Uint8Array,
    tag?: string,
  ): Promise<SplitCommitment>;

  /** Ends an upload without a body. A transfer left with nothing ends too. */
  abandon(caller: SplitCaller, upload: string): Promise<void>;

  /** Removes a packet of a running request, and gives its buffer away. */
  take(
    caller: SplitCaller,
    transfer: string,
    index: number,
  ): Promise<Uint8Array | undefined>;

  /** Says that the handler still runs. Gives false if the transfer has ended. */
  renew(caller: SplitCaller, transfer: string): Promise<boolean>;

  /** Adds packets to the answer of a running request. */
  append(
    caller: SplitCaller,
    transfer: string,
    packets: Uint8Array[],
  ): Promise<"appended" | SplitRefusal>;

  /**
   * Makes the answer readable, with the opaque `summary`, and gives its id. If
   * it `failed`, one empty packet replaces what was appended.
   */
  finish(
    caller: SplitCaller,
    transfer: string,
    outcome: SplitOutcome,
  ): Promise<number | SplitRefusal>;

  /**
   * Gives a packet of an answer, and notes that it was read. A keyed caller
   * may leave out `responseId`, and is then told if the handler still runs.
   */
  read(
    caller: SplitCaller,
    index: number,
    responseId?: number,
  ): Promise<SplitReading>;

  /**
   * Ends the transfer of the caller's key, if there is one. Either way, a late
   * packet can no longer open one. If its run was interrupted, that is no longer
   * told, and any receipt is forgotten.
   */
  release(caller: SplitCaller): Promise<void>;

  /** What is counted against the limits now. */
  usage(): Promise<SplitUsage>;

  /**
   * Tells what is held of the transfer of the caller's key, and changes nothing.
   * It lists the packets from index `start` up to `end`, by default none.
   */
  inspect?(
    caller: SplitCaller,
    range?: { start: number; end: number },
  ): Promise<SplitHolding | SplitRefusal>;

  /**
   * Like `inspect`, but first shuts out whoever was sending: a transfer that is
   * receiving gets a new random `requestId`, and its uploads can no longer
   * reserve or commit. That counts as progress. With `trim`, the packets after
   * the first missing one are dropped. If there is no transfer, the key may be
   * used again, unless its run was interrupted or it has left a receipt.
   */
  takeOver?(
    caller: SplitCaller,
    options: { trim: boolean },
  ): Promise<SplitHolding | SplitRefusal>;

  /**
   * Completes a request whose count was left open, if it has every packet below
   * `count`, and drops any others. It gives what `commit` gives. If it rejects,
   * the server abandons `upload`, which names this call and has no body.
   */
  seal?(
    caller: SplitCaller,
    upload: string,
    request: { requestId: number; count: number },
  ): Promise<SplitCommitment>;

  /**
   * Lets a full store drop the answer of the caller's key: at once if the receipt
   * is whole, and else when it has gone unread for five minutes.
   */
  leaveReceipt?(caller: SplitCaller, receipt: SplitReceipt): Promise<void>;

  /** The text of the receipt, for one idle timeout after a full store dropped its transfer. */
  receipt?(caller: SplitCaller): Promise<string | undefined>;

  /**
   * Keeps the next part of an upload's body, which has been reserved. `commit`
   * brings the last part. The server awaits each part before it gives another.
   */
  spill?(caller: SplitCaller, upload: string, part: Uint8Array): Promise<void>;

  /**
   * Like `take` for each packet in turn, but gives parts of bounded size. It
   * throws if a packet is missing or damaged.
   */
  takeAll?(
    caller: SplitCaller,
    request: SplitWholeRequest,
  ): AsyncIterable<Uint8Array>;
}
