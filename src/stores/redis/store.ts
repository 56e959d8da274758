import { ignore } from "../../internal/errors.ts";
import { concat } from "../../internal/std.ts";
import { setBackgroundTimeout } from "../../internal/time.ts";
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
import {
  LARGE_LIMITS,
  randomId,
  transferCost,
  transferEnded,
} from "../conventions.ts";
import { AnswerReader } from "./read_joiner.ts";
import { BucketKeeper } from "./bucket_storage.ts";
import { Collector } from "./object_deleter.ts";
import { Connection } from "./connection.ts";
import type { Keeper, Part } from "./storage.ts";
import { readAhead } from "./object_reader.ts";
import { OBJECT_BYTES } from "./object_writer.ts";
import { IN_BUCKET } from "./lua/objects.ts";
import { type RedisStoreOptions, resolveOptions } from "./options.ts";
import { RedisKeeper } from "./redis_storage.ts";
import { asCommitment, asHolding } from "./replies.ts";
import { Script } from "./script.ts";

/** Transfers in format 2 share these keys, and their limits, with those in format 1. */
const KEYS_VERSION = 1;
const ABANDON_RETRY_MS = 250;
/** A step's reply must arrive within `timeoutMs`, so it is kept this small. */
const STEP_BYTES = 1024 * 1024;
/** A bucket has no size to go by, so this only bounds the bill. */
const BUCKET_BYTES = 2 ** 40;

/**
 * Keeps transfers in Redis, so that the packets of one request may reach
 * different servers. Each step is atomic in Redis.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { withSplitRequests } from "@piecewise/http";
 * import { RedisStore } from "@piecewise/http/redis";
 *
 * await using store = new RedisStore({ url: "redis://127.0.0.1:6379" });
 * const handler = withSplitRequests(() => new Response("Hello"), { store });
 *
 * // A standalone request never waits for Redis.
 * const response = await handler(new Request("http://127.0.0.1/"));
 * assertEquals(await response.text(), "Hello");
 * ```
 */
export class RedisStore implements SplitStore, AsyncDisposable {
  /** With `bodies`: 64 GiB a transfer, a day idle, a week of life, and 1 TiB in all. */
  readonly defaultLimits: SplitStore["defaultLimits"];
  /** With `bodies`, see {@linkcode SplitStore.spill}. */
  readonly spill: SplitStore["spill"];
  /** With `bodies`, see {@linkcode SplitStore.takeAll}. */
  readonly takeAll: SplitStore["takeAll"];
  #connection: Connection;
  #script: Script;
  #inRedis: RedisKeeper;
  #inBucket: BucketKeeper | undefined;
  #collector: Collector | undefined;
  #answers: AnswerReader;
  #leaseMs: number;
  // An upload stays on one server.
  #transferOfUpload = new Map<string, string>();

  /** Throws a `TypeError` or `RangeError` that names a bad option. */
  constructor(options: RedisStoreOptions) {
    const { source, prefix, timeoutMs, leaseMs, bodies, onError } =
      resolveOptions(options ?? {});
    this.#leaseMs = leaseMs;
    this.#connection = new Connection(source, timeoutMs, leaseMs);
    const base = `${prefix}v${KEYS_VERSION}:`;
    const script = this.#script = new Script(this.#connection, base, leaseMs);
    this.#inRedis = new RedisKeeper(script);
    const fromRedis = new AnswerReader(
      (...batch) => this.#inRedis.read(...batch),
      STEP_BYTES,
    );
    this.#answers = fromRedis;
    if (!bodies) return;

    const inBucket = this.#inBucket = new BucketKeeper(script, bodies);
    this.#collector = new Collector(script, bodies, leaseMs, onError);
    this.#answers = new AnswerReader(
      async (caller, id, indexes) =>
        await inBucket.read(caller, id, indexes) ??
          await Promise.all(
            indexes.map((at) => fromRedis.read(caller, at, id)),
          ),
      OBJECT_BYTES,
    );
    this.defaultLimits = { ...LARGE_LIMITS, maxStoredBytes: BUCKET_BYTES };
    this.spill = (caller, upload, part) => {
      const transfer = this.#transferOfUpload.get(upload)!;
      return this.#keeperOf(transfer).spill({ caller, transfer, upload }, part);
    };
    this.takeAll = (caller, whole) => readAhead(this.#partsOf(caller, whole));
  }

  /** See {@linkcode SplitStore.admit}. */
  async admit(
    caller: SplitCaller,
    upload: string,
    packet: SplitPacket,
  ): Promise<SplitAdmission> {
    const reply = await this.#script.run({
      step: "admit",
      caller,
      upload,
      // A client's numbers go as text, because Lua prints large ones inexactly.
      index: String(packet.index),
      requestId: packet.requestId?.toString(),
      count: packet.count?.toString(),
      length: finite(packet.length),
      requestLength: finite(packet.requestLength),
      randomId: randomId(),
      hasBodies: this.#inBucket !== undefined,
      cost: transferCost(caller, packet.head),
      text: packet.head,
    });
    if (typeof reply === "string") return reply;
    this.#transferOfUpload.set(upload, reply[0]);
    return "admitted";
  }

  /** See {@linkcode SplitStore.reserve}. */
  reserve(
    caller: SplitCaller,
    upload: string,
    bytes: number,
  ): Promise<"reserved" | SplitRefusal> {
    return this.#script.run({ step: "reserve", caller, upload, bytes });
  }

  /** See {@linkcode SplitStore.commit}. */
  async commit(
    caller: SplitCaller,
    upload: string,
    body: Uint8Array,
    tag?: string,
  ): Promise<SplitCommitment> {
    const transfer = this.#transferOfUpload.get(upload);
    if (transfer === undefined) return "unknownRequest";
    const reply = await this.#keeperOf(transfer).commit(
      { caller, transfer, upload },
      body,
      tag,
    );
    this.#transferOfUpload.delete(upload);
    return this.#noteRun(caller, asCommitment(reply));
  }

  /** See {@linkcode SplitStore.abandon}. If Redis is down, it keeps trying a while. */
  async abandon(caller: SplitCaller, upload: string): Promise<void> {
    const transfer = this.#transferOfUpload.get(upload);
    this.#transferOfUpload.delete(upload);
    if (transfer !== undefined) {
      await this.#keeperOf(transfer).abandon({ caller, transfer, upload });
    }
    const giveUpAt = Date.now() + this.#leaseMs;
    const attempt = async (): Promise<void> => {
      try {
        await this.#script.run({ step: "abandon", caller, transfer, upload });
      } catch (error) {
        if (Date.now() < giveUpAt && !this.#connection.closed) {
          setBackgroundTimeout(() => attempt().catch(ignore), ABANDON_RETRY_MS);
        }
        throw error;
      }
    };
    await attempt();
  }

  /** See {@linkcode SplitStore.take}. */
  async take(
    caller: SplitCaller,
    transfer: string,
    index: number,
  ): Promise<Uint8Array | undefined> {
    const parts = await this.#keeperOf(transfer).take(
      { caller, transfer },
      index,
    );
    if (!parts) return undefined;
    const fetched = await Promise.all(parts.map((part) => part.fetch()));
    return fetched.length === 1 ? fetched[0] : concat(fetched);
  }

  /** See {@linkcode SplitStore.renew}. */
  async renew(caller: SplitCaller, transfer: string): Promise<boolean> {
    this.#script.leases.hold({ caller, transfer });
    return await this.#script.run({ step: "renew", caller, transfer }) === 1;
  }

  /** See {@linkcode SplitStore.append}. */
  append(
    caller: SplitCaller,
    transfer: string,
    packets: Uint8Array[],
  ): Promise<"appended" | SplitRefusal> {
    return this.#keeperOf(transfer).append({ caller, transfer }, packets);
  }

  /** See {@linkcode SplitStore.finish}. */
  finish(
    caller: SplitCaller,
    transfer: string,
    outcome: SplitOutcome,
  ): Promise<number | SplitRefusal> {
    return this.#keeperOf(transfer).finish({ caller, transfer }, outcome)
      .finally(() => {
        this.#script.leases.end(transfer);
        this.#collector?.hurry();
      });
  }

  /** See {@linkcode SplitStore.read}. */
  async read(
    caller: SplitCaller,
    index: number,
    responseId?: number,
  ): Promise<SplitReading> {
    const id = responseId ?? await this.#script.run({ step: "locate", caller });
    return typeof id === "string" ? id : this.#answers.read(caller, index, id);
  }

  /** See {@linkcode SplitStore.release}. */
  async release(caller: SplitCaller): Promise<void> {
    await this.#script.run({ step: "release", caller });
    this.#collector?.hurry();
  }

  /** See {@linkcode SplitStore.usage}. It covers all servers. */
  async usage(): Promise<SplitUsage> {
    const [transfers, bytes] = await this.#script.run({ step: "usage" });
    return { transfers, bytes };
  }

  /** See {@linkcode SplitStore.inspect}. */
  async inspect(
    caller: SplitCaller,
    range?: { start: number; end: number },
  ): Promise<SplitHolding | SplitRefusal> {
    const fields = range &&
      { start: range.start, length: range.end - range.start };
    return asHolding(
      await this.#script.run({ step: "inspect", caller, ...fields }),
    );
  }

  /** See {@linkcode SplitStore.takeOver}. */
  async takeOver(
    caller: SplitCaller,
    { trim }: { trim: boolean },
  ): Promise<SplitHolding | SplitRefusal> {
    const fields = { caller, trim, randomId: randomId() };
    return asHolding(await this.#script.run({ step: "takeOver", ...fields }));
  }

  /** See {@linkcode SplitStore.seal}. */
  async seal(
    caller: SplitCaller,
    upload: string,
    { requestId, count }: { requestId: number; count: number },
  ): Promise<SplitCommitment> {
    const fields = {
      caller,
      upload,
      requestId: String(requestId),
      count,
      hasBodies: this.#inBucket !== undefined,
    };
    const reply = await this.#script.run({ step: "seal", ...fields });
    return this.#noteRun(caller, asCommitment(reply));
  }

  /** See {@linkcode SplitStore.leaveReceipt}. */
  async leaveReceipt(
    caller: SplitCaller,
    receipt: SplitReceipt,
  ): Promise<void> {
    await this.#script.run({ step: "leaveReceipt", caller, ...receipt });
  }

  /** See {@linkcode SplitStore.receipt}. */
  async receipt(caller: SplitCaller): Promise<string | undefined> {
    return await this.#script.run({ step: "receipt", caller }) ?? undefined;
  }

  /** Closes the connection, unless it is a `client` of yours. Transfers stay in Redis. */
  close(): Promise<void> {
    this.#collector?.close();
    this.#script.leases.clear();
    return this.#connection.close();
  }

  /** The same as `close`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #noteRun(caller: SplitCaller, commitment: SplitCommitment): SplitCommitment {
    if (typeof commitment === "object") {
      this.#script.leases.hold({ caller, transfer: commitment.transfer });
    }
    return commitment;
  }

  /** A transfer's bytes stay where the server that opened it keeps them. */
  #keeperOf(transfer: string): Keeper {
    return transfer.startsWith(IN_BUCKET) && this.#inBucket || this.#inRedis;
  }

  async *#partsOf(
    caller: SplitCaller,
    { transfer, count }: SplitWholeRequest,
  ): AsyncGenerator<Part> {
    for (let index = 0; index < count; index++) {
      const parts = await this.#keeperOf(transfer).take(
        { caller, transfer },
        index,
      );
      if (!parts) throw transferEnded();
      yield* parts;
    }
  }
}

/** JSON would turn any other number into a null, on which Lua cannot count. */
function finite(length: number | undefined): number | undefined {
  return Number.isFinite(length) ? length : undefined;
}
