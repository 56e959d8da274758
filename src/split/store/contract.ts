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

/**
 * Where transfers are kept between calls. Each method is one atomic step, so
 * that servers can share a store. A method rejects only if the store cannot be
 * reached.
 *
 * A transfer is *receiving*, then *running*, then *answered*. An *upload* is
 * one packet on its way in, under a unique name that the server chooses. It
 * counts against the limits until it is committed or abandoned, even if its
 * transfer ends first.
 */
export interface SplitStore {
  /**
   * Starts an upload. Without a `requestId` this opens a transfer with `count`
   * packets and the opaque `head`, unless the caller's key already has one.
   * Gives `"whole"`, and starts nothing, if a keyed request needs no more.
   */
  admit(
    caller: SplitCaller,
    upload: string,
    packet: { index: number; requestId?: number; count?: number; head: string },
  ): Promise<"admitted" | "whole" | SplitRefusal>;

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
   */
  commit(caller: SplitCaller, upload: string, body: Uint8Array): Promise<
    | number
    | { transfer: string; head: string; count: number; bytes: number }
    | "whole"
    | SplitRefusal
  >;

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
    outcome: { summary: string; failed: boolean },
  ): Promise<number | SplitRefusal>;

  /**
   * Gives a packet of an answer, and notes that it was read. A keyed caller
   * may leave out `responseId`, and is then told if the handler still runs.
   */
  read(caller: SplitCaller, index: number, responseId?: number): Promise<
    | { id: number; count: number; summary: string; packet: Uint8Array }
    | "running"
    | SplitRefusal
  >;

  /** Ends the transfer of the caller's key, if there is one. */
  release(caller: SplitCaller): Promise<void>;

  /** What is counted against the limits now. */
  usage(): Promise<{ transfers: number; bytes: number }>;
}
