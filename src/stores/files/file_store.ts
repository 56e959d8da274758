// deno-lint-ignore-file require-await -- steps reject, and never throw
import { show } from "../../internal/check_option.ts";
import { concat, fromFileUrl } from "../../internal/std.ts";
import { Answering } from "../rules/answering.ts";
import { blocks, keepFreedPages } from "../../internal/blocks.ts";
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
  SplitWholeRequest,
} from "../contract.ts";
import { AnswerReader, appendPackets, piecesOf } from "./answer_file.ts";
import { explainWrite, freeBytes, type Piece } from "./disk.ts";
import { Folder } from "./folder.ts";
import { RequestFiles } from "./request_files.ts";
import { restore } from "./restore.ts";
import { Receiving } from "../rules/receiving.ts";
import { Registry } from "../rules/registry.ts";
import { LARGE_LIMITS, transferEnded } from "../conventions.ts";

/** Options for {@linkcode FileStore}. */
export interface FileStoreOptions {
  /** The folder, which is made if need be. Whatever else is in it stays. */
  dir: string | URL;
}

/** The rest of the disk's room is left to others, such as the handler. */
const SHARE_OF_ROOM = 0.8;
const ROOM_IF_UNKNOWN = 256 * 2 ** 30;
/** V8 lets this much of what a handler has read pile up. Spare blocks make way for it. */
const UNCOLLECTED_BYTES = 64 * 2 ** 20;

/**
 * Keeps transfers in files, so that they may be gigabytes large and outlive the
 * process. One store at a time may use a folder. It needs Deno.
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
export class FileStore implements SplitStore, AsyncDisposable {
  /** 64 GiB a transfer, a day idle, a week of life, and four fifths of the disk's room. */
  readonly defaultLimits: SplitStore["defaultLimits"];
  /** See {@linkcode SplitStore.copyingSteps}. */
  readonly copyingSteps: SplitStore["copyingSteps"] = [
    FileStore.prototype.spill,
    FileStore.prototype.commit,
  ];
  #folder: Folder;
  #registry: Registry<Piece>;
  #receiving: Receiving<Piece>;
  #answering: Answering<Piece>;
  #requests: RequestFiles;
  #answers = new AnswerReader();
  #closed: Promise<void> | undefined;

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
    if (!globalThis.Deno) throw new TypeError("FileStore needs Deno");
    this.#folder = new Folder(dir);
    this.#registry = new Registry(this.#folder);
    this.#receiving = new Receiving(this.#registry);
    this.#answering = new Answering(this.#registry);
    this.#requests = new RequestFiles(this.#folder, this.#registry);
    try {
      restore(this.#folder, this.#registry, this.#answering);
    } catch (error) {
      this.close();
      throw error;
    }
    const free = freeBytes(this.#folder.root) ?? ROOM_IF_UNKNOWN;
    const room = free + this.#registry.usage().bytes;
    const maxStoredBytes = Math.max(Math.floor(room * SHARE_OF_ROOM), 1);
    this.defaultLimits = { ...LARGE_LIMITS, maxStoredBytes };
    keepFreedPages();
  }

  /** See {@linkcode SplitStore.admit}. */
  async admit(
    caller: SplitCaller,
    upload: string,
    packet: SplitPacket,
  ): Promise<SplitAdmission> {
    this.#checkOpen();
    return this.#receiving.admit(caller, upload, packet);
  }

  /** See {@linkcode SplitStore.reserve}. */
  async reserve(
    caller: SplitCaller,
    upload: string,
    bytes: number,
  ): Promise<"reserved" | SplitRefusal> {
    this.#checkOpen();
    return this.#receiving.reserve(caller, upload, bytes);
  }

  /** See {@linkcode SplitStore.spill}. */
  async spill(
    _caller: SplitCaller,
    upload: string,
    part: Uint8Array,
  ): Promise<void> {
    this.#checkOpen();
    await this.#requests.write(upload, part);
  }

  /** See {@linkcode SplitStore.commit}. */
  async commit(
    caller: SplitCaller,
    upload: string,
    body: Uint8Array,
    tag?: string,
  ): Promise<SplitCommitment> {
    this.#checkOpen();
    const piece = await this.#requests.finish(upload, body, tag);
    this.#checkOpen();
    if (!piece) {
      await this.abandon(caller, upload);
      return "unknownRequest";
    }
    this.#requests.checkBeforeLast(upload);
    const outcome = this.#receiving.commit(upload, piece, tag);
    this.#requests.close(upload, typeof outcome !== "string");
    return outcome;
  }

  /** See {@linkcode SplitStore.abandon}. */
  async abandon(_caller: SplitCaller, upload: string): Promise<void> {
    this.#requests.close(upload, false);
    if (!this.#closed) this.#registry.abandon(upload);
  }

  /** See {@linkcode SplitStore.seal}. */
  async seal(
    caller: SplitCaller,
    _upload: string,
    request: { requestId: number; count: number },
  ): Promise<SplitCommitment> {
    await this.#checkPackets(caller, true, request.requestId);
    return this.#receiving.seal(caller, request);
  }

  /** See {@linkcode SplitStore.inspect}. */
  async inspect(
    caller: SplitCaller,
    range?: { start: number; end: number },
  ): Promise<SplitHolding | SplitRefusal> {
    this.#checkOpen();
    const transfer = this.#registry.find(caller);
    if (range && transfer) await this.#requests.checkRestored(transfer);
    this.#checkOpen();
    return this.#receiving.inspect(caller, range);
  }

  /** See {@linkcode SplitStore.takeOver}. */
  async takeOver(
    caller: SplitCaller,
    options: { trim: boolean },
  ): Promise<SplitHolding | SplitRefusal> {
    await this.#checkPackets(caller, false);
    return this.#receiving.takeOver(caller, options);
  }

  /** See {@linkcode SplitStore.take}. */
  async take(
    _caller: SplitCaller,
    transfer: string,
    index: number,
  ): Promise<Uint8Array | undefined> {
    const parts = this.#take(transfer, index);
    return parts && concat(await Array.fromAsync(parts));
  }

  /** See {@linkcode SplitStore.takeAll}. */
  async *takeAll(
    _caller: SplitCaller,
    { transfer, count, bytes }: SplitWholeRequest,
  ): AsyncIterable<Uint8Array> {
    if (bytes > UNCOLLECTED_BYTES) blocks.drain();
    for (let index = 0; index < count; index++) {
      const parts = this.#take(transfer, index);
      if (!parts) throw transferEnded();
      yield* parts;
    }
  }

  /** See {@linkcode SplitStore.renew}. */
  async renew(_caller: SplitCaller, transfer: string): Promise<boolean> {
    return !this.#closed && this.#registry.running(transfer) !== undefined;
  }

  /** See {@linkcode SplitStore.append}. */
  async append(
    caller: SplitCaller,
    name: string,
    packets: Uint8Array[],
  ): Promise<"appended" | SplitRefusal> {
    this.#checkOpen();
    const last = this.#registry.running(name)?.answer.at(-1);
    const outcome = this.#answering.append(
      caller,
      name,
      piecesOf(packets, last),
    );
    if (outcome !== "appended") return outcome;
    try {
      await appendPackets(this.#folder.pathOf({ name }, "answer"), packets);
      return outcome;
    } catch (error) {
      if (this.#registry.running(name)) throw explainWrite(error);
      return "unknownRequest";
    }
  }

  /** See {@linkcode SplitStore.finish}. */
  async finish(
    caller: SplitCaller,
    transfer: string,
    outcome: SplitOutcome,
  ): Promise<number | SplitRefusal> {
    this.#checkOpen();
    return this.#answering.finish(caller, transfer, outcome, {
      offset: 0,
      length: 0,
      crc: 0,
    });
  }

  /** See {@linkcode SplitStore.read}. */
  async read(
    caller: SplitCaller,
    index: number,
    responseId?: number,
  ): Promise<SplitReading> {
    this.#checkOpen();
    const transfer = this.#answering.find(caller, index, responseId);
    if (typeof transfer === "string") return transfer;
    const path = this.#folder.pathOf(transfer, "answer");
    const packet = await this.#answers.read(path, transfer.answer[index]);
    this.#checkOpen();
    if (!packet) {
      this.#registry.end(transfer, "interrupted");
      return responseId === undefined
        ? this.#registry.gone(caller)
        : "unknownResponse";
    }
    return this.#answering.read(caller, transfer, index, packet);
  }

  /** See {@linkcode SplitStore.leaveReceipt}. */
  async leaveReceipt(
    caller: SplitCaller,
    receipt: SplitReceipt,
  ): Promise<void> {
    this.#checkOpen();
    this.#answering.leaveReceipt(caller, receipt);
  }

  /** See {@linkcode SplitStore.receipt}. */
  async receipt(caller: SplitCaller): Promise<string | undefined> {
    this.#checkOpen();
    return this.#registry.markers.receipt(caller);
  }

  /** See {@linkcode SplitStore.release}. */
  async release(caller: SplitCaller): Promise<void> {
    this.#checkOpen();
    this.#registry.release(caller);
  }

  /** See {@linkcode SplitStore.usage}. */
  async usage(): Promise<SplitUsage> {
    this.#checkOpen();
    return this.#registry.usage();
  }

  /** Frees the folder for another store. Transfers stay in it. */
  close(): Promise<void> {
    this.#registry.close();
    return this.#closed ??= this.#folder.close();
  }

  /** The same as `close`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #take(name: string, index: number): AsyncIterable<Uint8Array> | undefined {
    this.#checkOpen();
    const piece = this.#answering.take(name, index);
    return piece && this.#requests.consume(name, index, piece);
  }

  async #checkPackets(
    caller: SplitCaller,
    isLast: boolean,
    requestId?: number,
  ): Promise<void> {
    this.#checkOpen();
    const registry = this.#registry;
    const transfer = registry.find(caller, registry.requests, requestId);
    if (transfer) await this.#requests.checkRestored(transfer);
    this.#checkOpen();
    if (transfer && isLast) this.#requests.checkLengths(transfer);
  }

  #checkOpen(): void {
    if (this.#closed) throw new Error("The FileStore is closed");
  }
}
