// deno-lint-ignore-file require-await -- steps are atomic because none awaits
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
  SplitStore,
  SplitUsage,
} from "./contract.ts";
import { Registry } from "./rules/registry.ts";
import { Receiving } from "./rules/receiving.ts";
import { Answering } from "./rules/answering.ts";

/**
 * Keeps transfers in this process's memory. It is the default store: make one
 * yourself to watch its usage, or to share limits between wrappers.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { MemoryStore, withSplitRequests } from "@piecewise/http";
 *
 * const store = new MemoryStore();
 * const handler = withSplitRequests(() => new Response("done"), { store });
 * await handler(
 *   new Request("http://127.0.0.1/?maxPackets=2", { method: "POST", body: "a" }),
 * );
 * assertEquals((await store.usage()).transfers, 1);
 * ```
 */
export class MemoryStore implements SplitStore {
  #registry = new Registry<Uint8Array>();
  #receiving = new Receiving(this.#registry);
  #answering = new Answering(this.#registry);

  /** See {@linkcode SplitStore.admit}. */
  async admit(
    caller: SplitCaller,
    upload: string,
    packet: SplitPacket,
  ): Promise<SplitAdmission> {
    return this.#receiving.admit(caller, upload, packet);
  }

  /** See {@linkcode SplitStore.reserve}. */
  async reserve(
    caller: SplitCaller,
    upload: string,
    bytes: number,
  ): Promise<"reserved" | SplitRefusal> {
    return this.#receiving.reserve(caller, upload, bytes);
  }

  /** See {@linkcode SplitStore.commit}. */
  async commit(
    _caller: SplitCaller,
    upload: string,
    body: Uint8Array,
    tag?: string,
  ): Promise<SplitCommitment> {
    return this.#receiving.commit(upload, body, tag);
  }

  /** See {@linkcode SplitStore.abandon}. */
  async abandon(_caller: SplitCaller, upload: string): Promise<void> {
    this.#registry.abandon(upload);
  }

  /** See {@linkcode SplitStore.take}. */
  async take(
    _caller: SplitCaller,
    transfer: string,
    index: number,
  ): Promise<Uint8Array | undefined> {
    return this.#answering.take(transfer, index);
  }

  /** See {@linkcode SplitStore.renew}. */
  async renew(_caller: SplitCaller, transfer: string): Promise<boolean> {
    return this.#registry.running(transfer) !== undefined;
  }

  /** See {@linkcode SplitStore.append}. */
  async append(
    caller: SplitCaller,
    transfer: string,
    packets: Uint8Array[],
  ): Promise<"appended" | SplitRefusal> {
    return this.#answering.append(caller, transfer, packets);
  }

  /** See {@linkcode SplitStore.finish}. */
  async finish(
    caller: SplitCaller,
    transfer: string,
    outcome: SplitOutcome,
  ): Promise<number | SplitRefusal> {
    return this.#answering.finish(caller, transfer, outcome, new Uint8Array());
  }

  /** See {@linkcode SplitStore.read}. */
  async read(
    caller: SplitCaller,
    index: number,
    responseId?: number,
  ): Promise<SplitReading> {
    const transfer = this.#answering.find(caller, index, responseId);
    if (typeof transfer === "string") return transfer;
    return this.#answering.read(
      caller,
      transfer,
      index,
      transfer.answer[index],
    );
  }

  /** See {@linkcode SplitStore.leaveReceipt}. */
  async leaveReceipt(
    caller: SplitCaller,
    receipt: SplitReceipt,
  ): Promise<void> {
    this.#answering.leaveReceipt(caller, receipt);
  }

  /** See {@linkcode SplitStore.receipt}. */
  async receipt(caller: SplitCaller): Promise<string | undefined> {
    return this.#registry.markers.receipt(caller);
  }

  /** See {@linkcode SplitStore.release}. */
  async release(caller: SplitCaller): Promise<void> {
    this.#registry.release(caller);
  }

  /** See {@linkcode SplitStore.usage}. */
  async usage(): Promise<SplitUsage> {
    return this.#registry.usage();
  }

  /** See {@linkcode SplitStore.inspect}. */
  async inspect(
    caller: SplitCaller,
    range?: { start: number; end: number },
  ): Promise<SplitHolding | SplitRefusal> {
    return this.#receiving.inspect(caller, range);
  }

  /** See {@linkcode SplitStore.takeOver}. */
  async takeOver(
    caller: SplitCaller,
    options: { trim: boolean },
  ): Promise<SplitHolding | SplitRefusal> {
    return this.#receiving.takeOver(caller, options);
  }

  /** See {@linkcode SplitStore.seal}. */
  async seal(
    caller: SplitCaller,
    _upload: string,
    request: { requestId: number; count: number },
  ): Promise<SplitCommitment> {
    return this.#receiving.seal(caller, request);
  }
}
