import { show } from "../../internal/check_option.ts";
import { concat, fromFileUrl } from "../../internal/std.ts";
import { blocks } from "../../internal/blocks.ts";
import type {
  SplitAdmission,
  SplitCaller,
  SplitCommitment,
  SplitHolding,
  SplitPacket,
  SplitReading,
  SplitRefusal,
  SplitStore,
  SplitWholeRequest,
} from "../contract.ts";
import { costOf, LARGE_LIMITS, transferEnded } from "../conventions.ts";
import { AnswerFileReader, AnswerFileWriter, spansOf } from "./answer_file.ts";
import { crc32, explainWrite, type FileSpan, freeBytes } from "./disk.ts";
import { Folder } from "./folder.ts";
import { readPacket } from "./packet_file.ts";
import { RequestFiles } from "./request_files.ts";
import { restore } from "./restore.ts";
import * as answering from "../rules/answering.ts";
import { LocalStore } from "../rules/local_store.ts";
import * as receiving from "../rules/receiving.ts";
import { Registry } from "../rules/registry.ts";
import type { Transfer } from "../rules/transfer.ts";

/** Options for {@linkcode FileStore}. */
export interface FileStoreOptions {
  /** The folder, which is made if need be. Whatever else is in it stays. */
  dir: string | URL;
}

/** The rest of the disk's room is left to others, such as the handler. */
const SHARE_OF_ROOM = 0.8;
const ROOM_IF_UNKNOWN = 256 * 2 ** 30;
/**
 * V8 may hold this much of what a handler has read before it collects.
 * For a larger request the spare blocks are freed, to lower the peak.
 */
const UNCOLLECTED_BYTES = 64 * 2 ** 20;

/**
 * Keeps transfers in files, so that they may be gigabytes large and outlive the
 * process. One store at a time may use a folder.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { FileStore, withSplitRequests } from "@piecewise/http";
 *
 * const dir = await Deno.makeTempDir();
 * {
 *   await using store = new FileStore({ dir });
 *   const handler = withSplitRequests(() => new Response("done"), { store });
 *   await handler(
 *     new Request("http://127.0.0.1/?maxPackets=2", { method: "POST", body: "a" }),
 *   );
 * }
 * const restarted = new FileStore({ dir });
 * assertEquals((await restarted.usage()).transfers, 1);
 * await restarted.close();
 * await Deno.remove(dir, { recursive: true });
 * ```
 */
export class FileStore extends LocalStore<FileSpan>
  implements SplitStore, AsyncDisposable {
  /** 64 GiB a transfer, a day idle, a week of life, and four fifths of the disk's room. */
  readonly defaultLimits: SplitStore["defaultLimits"];
  /** See {@linkcode SplitStore.copyingSteps}. */
  readonly copyingSteps: SplitStore["copyingSteps"] = [
    FileStore.prototype.spill,
    FileStore.prototype.commit,
  ];
  #folder: Folder;
  #registry: Registry<FileSpan>;
  #requests: RequestFiles;
  #answerReader = new AnswerFileReader();
  #answerWriter = new AnswerFileWriter();

  /** Reads the folder. Throws if it cannot be used, or another store has it. */
  constructor(options: FileStoreOptions) {
    const dir = options?.dir instanceof URL
      ? fromFileUrl(options.dir)
      : options?.dir;
    if (typeof dir !== "string" || dir === "") {
      throw new TypeError(
        `Option dir must be a folder's path: got ${show(dir)}`,
      );
    }
    if (!globalThis.process?.getBuiltinModule) {
      throw new TypeError("FileStore needs Deno, Bun, or Node 20.16 or later");
    }
    const folder = new Folder(dir);
    const registry = new Registry(folder);
    super(registry, () => ({ offset: 0, length: 0, crc: 0 }));
    this.#folder = folder;
    this.#registry = registry;
    this.#requests = new RequestFiles(folder, registry);
    let free: number;
    try {
      restore(folder, registry, this.#requests);
      free = freeBytes(folder.root) ?? ROOM_IF_UNKNOWN;
    } catch (error) {
      this.close();
      throw error;
    }
    const room = free + registry.ledger.total.bytes;
    const maxStoredBytes = Math.max(Math.floor(room * SHARE_OF_ROOM), 1);
    this.defaultLimits = { ...LARGE_LIMITS, maxStoredBytes };
  }

  /** See {@linkcode SplitStore.admit}. */
  override async admit(
    caller: SplitCaller,
    intake: string,
    packet: SplitPacket,
  ): Promise<SplitAdmission> {
    const registry = this.#registry;
    const admission = await this.#withRoom(
      () => super.admit(caller, intake, packet),
      () => registry.find(caller, registry.requests, packet.requestId),
    );
    const transfer = registry.intakes.get(intake)?.transfer;
    if (transfer) await this.#requests.refillIfStalled(transfer);
    return admission;
  }

  /** See {@linkcode SplitStore.reserve}. */
  override reserve(
    caller: SplitCaller,
    intake: string,
    bytes: number,
  ): Promise<"reserved" | SplitRefusal> {
    return this.#withRoom(
      () => super.reserve(caller, intake, bytes),
      () => this.#registry.intakes.get(intake)?.transfer,
    );
  }

  /** See {@linkcode SplitStore.spill}. */
  async spill(
    _caller: SplitCaller,
    intake: string,
    chunk: Uint8Array,
  ): Promise<void> {
    this.#folder.checkOpen();
    await this.#requests.write(intake, chunk);
  }

  /** See {@linkcode SplitStore.commit}. */
  async commit(
    caller: SplitCaller,
    intake: string,
    body: Uint8Array,
    tag?: string,
  ): Promise<SplitCommitment> {
    this.#folder.checkOpen();
    const span = await this.#requests.finish(intake, body, tag);
    this.#folder.checkOpen();
    if (!span) {
      await this.abandon(caller, intake);
      return "unknownRequest";
    }
    this.#requests.prepareCommit(intake);
    const open = this.#registry.intakes.get(intake);
    try {
      return receiving.commit(this.#registry, intake, span, tag);
    } finally {
      // The packet has been kept even if its run then fails to start.
      const isKept = open?.transfer.packets.get(open.index)?.bytes === span;
      this.#requests.close(intake, isKept);
    }
  }

  /** See {@linkcode SplitStore.seal}. */
  override async seal(
    caller: SplitCaller,
    intake: string,
    request: { requestId: number; count: number },
  ): Promise<SplitCommitment> {
    const transfer = await this.#findChecked(caller, request.requestId);
    if (transfer) await this.#requests.prepareRun(transfer);
    this.#folder.checkOpen();
    if (transfer) this.#requests.dropWrongLengths(transfer);
    return super.seal(caller, intake, request);
  }

  /** See {@linkcode SplitStore.inspect}. */
  override async inspect(
    caller: SplitCaller,
    range?: { start: number; end: number },
  ): Promise<SplitHolding | SplitRefusal> {
    if (range) await this.#findChecked(caller);
    return super.inspect(caller, range);
  }

  /** See {@linkcode SplitStore.takeOver}. */
  override async takeOver(
    caller: SplitCaller,
    options: { trim: boolean },
  ): Promise<SplitHolding | SplitRefusal> {
    const transfer = await this.#findChecked(caller);
    const holding = await super.takeOver(caller, options);
    if (transfer?.state === "receiving") {
      await this.#requests.evictDrafts(transfer);
    }
    return holding;
  }

  /** See {@linkcode SplitStore.take}. */
  async take(
    _caller: SplitCaller,
    transfer: string,
    index: number,
  ): Promise<Uint8Array | undefined> {
    const chunks = this.#take(transfer, index);
    if (!chunks) return undefined;
    const taken: Uint8Array[] = [];
    for await (const chunk of chunks) taken.push(chunk);
    return concat(taken);
  }

  /** See {@linkcode SplitStore.takeAll}. */
  async *takeAll(
    _caller: SplitCaller,
    { transfer, count, bytes }: SplitWholeRequest,
  ): AsyncIterable<Uint8Array> {
    if (bytes > UNCOLLECTED_BYTES) blocks.drain();
    for (let index = 0; index < count; index++) {
      const chunks = this.#take(transfer, index);
      if (!chunks) throw transferEnded();
      yield* chunks;
    }
  }

  /** See {@linkcode SplitStore.readAll}. */
  async *readAll(
    _caller: SplitCaller,
    { transfer: name, count, bytes }: SplitWholeRequest,
  ): AsyncIterable<Uint8Array> {
    if (bytes > UNCOLLECTED_BYTES) blocks.drain();
    for (let index = 0; index < count; index++) {
      this.#folder.checkOpen();
      const span = this.#registry.running(name)?.packets.get(index)?.bytes;
      if (!span) throw transferEnded();
      yield* readPacket(this.#folder.packetPaths({ name }, index), span);
    }
  }

  /** See {@linkcode SplitStore.moveBody}. */
  async moveBody(
    _caller: SplitCaller,
    { transfer: name, count }: SplitWholeRequest,
    path: string,
    { keep }: { keep: boolean },
  ): Promise<boolean> {
    this.#folder.checkOpen();
    const transfer = this.#registry.running(name);
    if (!transfer) throw transferEnded();
    // Only a copy outlasts whatever the handler does to its file: a hard link would change with it.
    if (keep || transfer.packets.size !== count) return false;
    return await this.#requests.move(transfer, path);
  }

  /** See {@linkcode SplitStore.append}. */
  async append(
    caller: SplitCaller,
    name: string,
    packets: Uint8Array[],
  ): Promise<"appended" | SplitRefusal> {
    this.#folder.checkOpen();
    const transfer = this.#registry.running(name);
    if (!transfer) return "unknownRequest";
    const last = transfer.answer.at(-1);
    const lengths = packets.map(({ length }) => length);
    const spans = spansOf(lengths, packets.map((bytes) => crc32(bytes)), last);
    const outcome = answering.append(this.#registry, caller, name, spans);
    if (outcome !== "appended") return outcome;
    const path = this.#folder.pathOf(transfer, "answer");
    try {
      await this.#folder.closeAfter(
        this.#answerWriter.append(transfer, path, packets, last),
      );
      return outcome;
    } catch (error) {
      if (transfer.state !== "running") return "unknownRequest";
      // The step is undone, or a second try would add its packets twice.
      transfer.answer.length -= spans.length;
      this.#registry.charge(transfer, -costOf(spans));
      throw explainWrite(error);
    }
  }

  /** See {@linkcode SplitStore.read}. */
  async read(
    caller: SplitCaller,
    index: number,
    responseId?: number,
  ): Promise<SplitReading> {
    this.#folder.checkOpen();
    const transfer = answering.findAnswer(
      this.#registry,
      caller,
      index,
      responseId,
    );
    if (typeof transfer === "string") return transfer;
    const path = this.#folder.pathOf(transfer, "answer");
    const packet = await this.#answerReader.read(path, transfer.answer[index]);
    this.#folder.checkOpen();
    if (!packet) {
      this.#registry.end(transfer, "interrupted");
      return responseId === undefined
        ? this.#registry.whyGone(caller)
        : "unknownResponse";
    }
    return answering.read(this.#registry, caller, transfer, index, packet);
  }

  /** Frees the folder for another store. Transfers stay in it. */
  close(): Promise<void> {
    this.#requests.closeAll();
    this.#registry.close();
    return this.#folder.close();
  }

  /** The same as `close`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #take(name: string, index: number): AsyncIterable<Uint8Array> | undefined {
    this.#folder.checkOpen();
    const running = this.#registry.running(name);
    const span = running && this.#registry.takePacket(running, index);
    return span && this.#requests.consume(running, index, span);
  }

  /** Repeats a step for as long as its own request's gaps deny it room. */
  async #withRoom<Outcome>(
    step: () => Promise<Outcome>,
    findTransfer: () => Transfer<FileSpan> | undefined,
  ): Promise<Outcome> {
    while (true) {
      const outcome = await step();
      if (outcome !== "maxStoredBytes" && outcome !== "maxOwnerBytes") {
        return outcome;
      }
      this.#folder.checkOpen();
      const transfer = findTransfer();
      const isFreed = transfer &&
        await this.#requests.freeChargedGaps(transfer);
      if (!isFreed) return outcome;
    }
  }

  /** Finds the caller's transfer, and drops the packets that are damaged. */
  async #findChecked(
    caller: SplitCaller,
    requestId?: number,
  ): Promise<Transfer<FileSpan> | undefined> {
    this.#folder.checkOpen();
    const registry = this.#registry;
    const transfer = registry.find(caller, registry.requests, requestId);
    if (transfer) await this.#requests.check(transfer);
    return transfer;
  }
}
