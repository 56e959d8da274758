// What the engine asks of a store.
import type {
  SplitAdmission,
  SplitCaller,
  SplitCommitment,
  SplitHolding,
  SplitOutcome,
  SplitPacket,
  SplitReading,
  SplitReceipt,
  SplitRefusal,
  SplitUsage,
  SplitWholeRequest,
} from "./step_values.ts";

export type * from "./step_values.ts";

/**
 * Where transfers are kept between calls. Each method is one atomic step, so
 * that servers can share a store. A method rejects only if the store cannot be
 * reached.
 *
 * A transfer is *receiving*, then *running*, then *answered*. An *intake* is
 * one packet on its way in, under a unique name that the server chooses. It
 * counts against the limits until it is committed or abandoned, even if its
 * transfer ends first.
 *
 * A store may leave out any of the abilities that this interface extends. The
 * server then does not offer what needs them.
 */
export interface SplitStore
  extends
    Partial<SplitResumeSteps>,
    Partial<SplitLargePacketSteps>,
    Partial<SplitReceiptSteps>,
    Partial<SplitRerunSteps>,
    Partial<SplitMoveSteps> {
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
   * False if the store knows each transfer only by itself. A wrapper then refuses
   * limits on all transfers or on an owner's, and sequential ids.
   */
  readonly keepsTotals?: boolean;

  /** The longest wait between two looks at a running handler, for a store whose steps are dear. */
  readonly longestPollMs?: number;

  /**
   * The bytes that a step is given are the store's to keep. A store whose `spill`
   * and `commit` are done with them once they settle may list both functions
   * here, and the server then uses its buffers again. A subclass or a wrapper
   * that replaces either function still gets bytes of its own.
   */
  readonly copyingSteps?: readonly unknown[];

  /**
   * Starts an intake. Without a `requestId` this opens a transfer with `count`
   * packets and the opaque `head`, unless the caller's key already has one.
   * Gives `"whole"`, and starts nothing, if a keyed request has all its packets.
   */
  admit(
    caller: SplitCaller,
    intake: string,
    packet: SplitPacket,
  ): Promise<SplitAdmission>;

  /**
   * Counts `bytes` more for an intake. Passing `maxRequestBytes` ends the
   * transfer.
   */
  reserve(
    caller: SplitCaller,
    intake: string,
    bytes: number,
  ): Promise<"reserved" | SplitRefusal>;

  /**
   * Ends an intake and keeps its body, in place of any earlier copy. Gives the
   * request id while packets are missing. The one call that completes the
   * request gets its description, and must run the handler and `finish`.
   * A `tag` of up to 43 ASCII characters is kept with the packet, for `inspect`.
   */
  commit(
    caller: SplitCaller,
    intake: string,
    body: Uint8Array,
    tag?: string,
  ): Promise<SplitCommitment>;

  /** Ends an intake without a body. A transfer left with nothing ends too. */
  abandon(caller: SplitCaller, intake: string): Promise<void>;

  /** Removes a packet of a running request, and gives its bytes to the caller to keep. */
  take(
    caller: SplitCaller,
    transfer: string,
    index: number,
  ): Promise<Uint8Array | undefined>;

  /**
   * Says that the handler still runs, twice a second. Gives false if the transfer
   * has ended. A store should end a run that is no longer renewed, since `finish`
   * may have failed. Its key is then told `"interrupted"`, as after `maxLifetimeMs`.
   */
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
   * packet can no longer open one. The store forgets the key's receipt, and that
   * its run was interrupted.
   */
  release(caller: SplitCaller): Promise<void>;

  /** What is counted against the limits now. */
  usage(): Promise<SplitUsage>;
}

/** The steps that resuming needs, and so do requests of unknown length. */
export interface SplitResumeSteps {
  /**
   * Tells what is held of the transfer of the caller's key, and changes nothing.
   * It lists the packets from index `start` up to `end`, by default none.
   */
  inspect(
    caller: SplitCaller,
    range?: { start: number; end: number },
  ): Promise<SplitHolding | SplitRefusal>;

  /**
   * Like `inspect`, but first shuts out whoever was sending: a transfer that is
   * receiving gets a new random `requestId`, and its intakes can no longer
   * reserve or commit. That counts as progress. With `trim`, the packets after
   * the first missing one are dropped. If there is no transfer, the key may be
   * used again, unless its run was interrupted or it has left a receipt.
   */
  takeOver(
    caller: SplitCaller,
    options: { trim: boolean },
  ): Promise<SplitHolding | SplitRefusal>;

  /**
   * Completes a request whose count was left open, if it has every packet below
   * `count`, and drops any others. It gives what `commit` gives. If it rejects,
   * the server abandons `intake`, which names this call and has no body.
   */
  seal(
    caller: SplitCaller,
    intake: string,
    request: { requestId: number; count: number },
  ): Promise<SplitCommitment>;
}

/** The steps that packets larger than memory need. */
export interface SplitLargePacketSteps {
  /**
   * Keeps the next chunk of an intake's body, which has been reserved. `commit`
   * brings the last chunk. The server awaits each chunk before it gives another.
   */
  spill(caller: SplitCaller, intake: string, chunk: Uint8Array): Promise<void>;

  /**
   * Like `take` for each packet in turn, but gives chunks of bounded size. It
   * throws if a packet is missing or damaged.
   */
  takeAll(
    caller: SplitCaller,
    request: SplitWholeRequest,
  ): AsyncIterable<Uint8Array>;
}

/** The steps by which a full store remembers that a resumable upload has finished. */
export interface SplitReceiptSteps {
  /**
   * Lets a full store drop the answer of the caller's key: at once if the receipt
   * is whole, and else when it has gone unread for five minutes.
   */
  leaveReceipt(caller: SplitCaller, receipt: SplitReceipt): Promise<void>;

  /** Gives the text of the receipt, for one idle timeout after a full store dropped its transfer. */
  receipt(caller: SplitCaller): Promise<string | undefined>;
}

/** The steps that `rerunOn` needs, beside those for resuming. */
export interface SplitRerunSteps {
  /**
   * Like `takeAll`, but the packets stay until `finish`. The chunks are the
   * caller's to keep, and to change.
   */
  readAll(
    caller: SplitCaller,
    request: SplitWholeRequest,
  ): AsyncIterable<Uint8Array>;

  /**
   * Ends a run that has taken and appended nothing. The transfer is receiving
   * again, with its packets and their tags, and this gives its request id: the
   * old one, if that is still free. It runs again when a packet is committed
   * anew, or on `seal`, which also takes a request whose given count is `count`.
   */
  reopen(caller: SplitCaller, transfer: string): Promise<number | SplitRefusal>;
}

/** The step by which `saveBody` avoids a copy. */
export interface SplitMoveSteps {
  /**
   * Puts the body of a running request, of which nothing has been read, at `path`,
   * whole or not at all. With `keep`, the request can still be reopened. Gives
   * false, and changes nothing, if that would take a copy.
   */
  moveBody(
    caller: SplitCaller,
    request: SplitWholeRequest,
    path: string,
    options: { keep: boolean },
  ): Promise<boolean>;
}
