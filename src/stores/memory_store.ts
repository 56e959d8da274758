// deno-lint-ignore-file require-await -- steps are atomic because none awaits
import type {
  SplitCaller,
  SplitCommitment,
  SplitReading,
  SplitRefusal,
  SplitStore,
  SplitWholeRequest,
} from "./contract.ts";
import { transferEnded } from "./conventions.ts";
import * as answering from "./rules/answering.ts";
import { LocalStore } from "./rules/local_store.ts";
import * as receiving from "./rules/receiving.ts";
import { Registry } from "./rules/registry.ts";

/** The most that `readAll` copies at once. */
const COPY_BYTES = 2 ** 20;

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
export class MemoryStore extends LocalStore<Uint8Array> implements SplitStore {
  #registry: Registry<Uint8Array>;

  /** Makes an empty store. */
  constructor() {
    const registry = new Registry<Uint8Array>();
    super(registry, () => new Uint8Array());
    this.#registry = registry;
  }

  /** See {@linkcode SplitStore.commit}. */
  async commit(
    _caller: SplitCaller,
    intake: string,
    body: Uint8Array,
    tag?: string,
  ): Promise<SplitCommitment> {
    return receiving.commit(this.#registry, intake, body, tag);
  }

  /** See {@linkcode SplitStore.take}. */
  async take(
    _caller: SplitCaller,
    transfer: string,
    index: number,
  ): Promise<Uint8Array | undefined> {
    const running = this.#registry.running(transfer);
    return running && this.#registry.takePacket(running, index);
  }

  /** See {@linkcode SplitStore.readAll}. */
  async *readAll(
    _caller: SplitCaller,
    { transfer, count }: SplitWholeRequest,
  ): AsyncIterable<Uint8Array> {
    for (let index = 0; index < count; index++) {
      const bytes = this.#registry.running(transfer)?.packets.get(index)?.bytes;
      if (!bytes) throw transferEnded();
      for (let start = 0; start < bytes.length; start += COPY_BYTES) {
        yield new Uint8Array(bytes.subarray(start, start + COPY_BYTES));
      }
    }
  }

  /** See {@linkcode SplitStore.append}. */
  async append(
    caller: SplitCaller,
    transfer: string,
    packets: Uint8Array[],
  ): Promise<"appended" | SplitRefusal> {
    return answering.append(this.#registry, caller, transfer, packets);
  }

  /** See {@linkcode SplitStore.read}. */
  async read(
    caller: SplitCaller,
    index: number,
    responseId?: number,
  ): Promise<SplitReading> {
    const transfer = answering.findAnswer(
      this.#registry,
      caller,
      index,
      responseId,
    );
    if (typeof transfer === "string") return transfer;
    const packet = transfer.answer[index];
    return answering.read(this.#registry, caller, transfer, index, packet);
  }
}
