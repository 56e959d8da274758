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
import { ReadJoiner } from "../objects/read_joiner.ts";
import { BucketStorage } from "./bucket_storage.ts";
import { ObjectDeleter } from "./object_deleter.ts";
import { Connection } from "./connection.ts";
import type { Intake, PacketStorage } from "./storage.ts";
import { readAhead, type Segment } from "../objects/read_ahead.ts";
import { OBJECT_BYTES } from "../objects/object_writer.ts";
import { IN_BUCKET } from "./lua/objects.ts";
import { type RedisStoreOptions, resolveOptions } from "./options.ts";
import { RedisStorage } from "./redis_storage.ts";
import { asHolding, type StepReply } from "./replies.ts";
import { Script } from "./script.ts";

/** The version in every key. Formats 1 and 2 share it, so that they share limits. */
const KEYS_VERSION = 1;
const ABANDON_RETRY_MS = 250;
/** One step reads about this much at most, so that its reply comes within `timeoutMs`. */
const STEP_BYTES = 1024 * 1024;
/** The default `maxStoredBytes` with a bucket, which has no size. It only bounds the bill. */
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
  #inRedis: RedisStorage;
  #inBucket: BucketStorage | undefined;
  #deleter: ObjectDeleter | undefined;
  #answers: ReadJoiner;
  #leaseMs: number;
  /** Admitted intakes by name. The map can be local, because an intake stays on one server. */
  #intakes = new Map<string, Intake>();

  /** Throws a `TypeError` or `RangeError` that names a bad option. */
  constructor(options: RedisStoreOptions) {
    const { source, prefix, timeoutMs, leaseMs, bodies, onError } =
      resolveOptions(options ?? {});
    this.#leaseMs = leaseMs;
    this.#connection = new Connection(source, timeoutMs, leaseMs);
    const base = `${prefix}v${KEYS_VERSION}:`;
    const script = this.#script = new Script(this.#connection, base, leaseMs);
    this.#inRedis = new RedisStorage(script);
    const fromRedis = new ReadJoiner(
      (...args) => this.#inRedis.read(...args),
      STEP_BYTES,
    );
    this.#answers = fromRedis;
    if (!bodies) return;

    const inBucket = this.#inBucket = new BucketStorage(script, bodies);
    this.#deleter = new ObjectDeleter(script, bodies, leaseMs, onError);
    this.#answers = new ReadJoiner(
      async (caller, id, indexes) =>
        await inBucket.read(caller, id, indexes) ??
          await Promise.all(
            indexes.map((at) => fromRedis.read(caller, at, id)),
          ),
      OBJECT_BYTES,
    );
    this.defaultLimits = { ...LARGE_LIMITS, maxStoredBytes: BUCKET_BYTES };
    this.spill = (_caller, name, bytes) => {
      const intake = this.#intakes.get(name)!;
      return this.#storageOf(intake.transfer).spill(intake, bytes);
    };
    this.takeAll = (caller, whole) =>
      readAhead(this.#segmentsOf(caller, whole, false));
  }

  /** See {@linkcode SplitStore.admit}. */
  async admit(
    caller: SplitCaller,
    intake: string,
    packet: SplitPacket,
  ): Promise<SplitAdmission> {
    const reply = await this.#script.run("admit", {
      caller,
      intake,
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
    this.#intakes.set(intake, { caller, transfer: reply[0], name: intake });
    return "admitted";
  }

  /** See {@linkcode SplitStore.reserve}. */
  reserve(
    caller: SplitCaller,
    intake: string,
    bytes: number,
  ): Promise<"reserved" | SplitRefusal> {
    return this.#script.run("reserve", { caller, intake, bytes });
  }

  /** See {@linkcode SplitStore.commit}. */
  async commit(
    caller: SplitCaller,
    intake: string,
    body: Uint8Array,
    tag?: string,
  ): Promise<SplitCommitment> {
    const admitted = this.#intakes.get(intake);
    if (!admitted) return "unknownRequest";
    const storage = this.#storageOf(admitted.transfer);
    const reply = await storage.commit(admitted, body, tag);
    this.#intakes.delete(intake);
    return this.#commitmentOf(caller, reply);
  }

  /** See {@linkcode SplitStore.abandon}. If Redis is down, it keeps trying a while. */
  async abandon(caller: SplitCaller, intake: string): Promise<void> {
    const admitted = this.#intakes.get(intake);
    const transfer = admitted?.transfer;
    this.#intakes.delete(intake);
    if (admitted) await this.#storageOf(admitted.transfer).abandon(admitted);
    const giveUpAt = Date.now() + this.#leaseMs;
    const attempt = async (): Promise<void> => {
      try {
        await this.#script.run("abandon", { caller, transfer, intake });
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
    const run = { caller, transfer };
    const segments = await this.#storageOf(transfer).take(run, index, false);
    if (!segments) return undefined;
    const fetched = await Promise.all(
      segments.map((segment) => segment.fetch()),
    );
    return fetched.length === 1 ? fetched[0] : concat(fetched);
  }

  /** See {@linkcode SplitStore.readAll}. */
  readAll(
    caller: SplitCaller,
    request: SplitWholeRequest,
  ): AsyncIterable<Uint8Array> {
    return readAhead(this.#segmentsOf(caller, request, true));
  }

  /** See {@linkcode SplitStore.reopen}. */
  reopen(
    caller: SplitCaller,
    transfer: string,
  ): Promise<number | SplitRefusal> {
    const args = { caller, transfer, randomId: randomId() };
    return this.#script.run("reopen", args)
      .finally(() => this.#script.leases.end(transfer));
  }

  /** See {@linkcode SplitStore.renew}. */
  async renew(caller: SplitCaller, transfer: string): Promise<boolean> {
    this.#script.leases.hold({ caller, transfer });
    return await this.#script.run("renew", { caller, transfer }) === 1;
  }

  /** See {@linkcode SplitStore.append}. */
  append(
    caller: SplitCaller,
    transfer: string,
    packets: Uint8Array[],
  ): Promise<"appended" | SplitRefusal> {
    return this.#storageOf(transfer).append({ caller, transfer }, packets);
  }

  /** See {@linkcode SplitStore.finish}. */
  async finish(
    caller: SplitCaller,
    transfer: string,
    { summary: text, failed }: SplitOutcome,
  ): Promise<number | SplitRefusal> {
    const run = { caller, transfer };
    const args = { failed, text, cost: text.length, randomId: randomId() };
    try {
      await this.#storageOf(transfer).endAnswer(run, failed);
      return await this.#script.run("finish", { ...run, ...args });
    } finally {
      this.#script.leases.end(transfer);
      this.#deleter?.hurry();
    }
  }

  /** See {@linkcode SplitStore.read}. */
  async read(
    caller: SplitCaller,
    index: number,
    responseId?: number,
  ): Promise<SplitReading> {
    const id = responseId ?? await this.#script.run("locate", { caller });
    return typeof id === "string" ? id : this.#answers.read(caller, index, id);
  }

  /** See {@linkcode SplitStore.release}. */
  async release(caller: SplitCaller): Promise<void> {
    await this.#script.run("release", { caller });
    this.#deleter?.hurry();
  }

  /** See {@linkcode SplitStore.usage}. It covers all servers. */
  async usage(): Promise<SplitUsage> {
    const [transfers, bytes] = await this.#script.run("usage", {});
    return { transfers, bytes };
  }

  /** See {@linkcode SplitStore.inspect}. */
  async inspect(
    caller: SplitCaller,
    range?: { start: number; end: number },
  ): Promise<SplitHolding | SplitRefusal> {
    const length = range && range.end - range.start;
    const args = { caller, start: range?.start, length };
    return asHolding(await this.#script.run("inspect", args));
  }

  /** See {@linkcode SplitStore.takeOver}. */
  async takeOver(
    caller: SplitCaller,
    { trim }: { trim: boolean },
  ): Promise<SplitHolding | SplitRefusal> {
    const args = { caller, trim, randomId: randomId() };
    return asHolding(await this.#script.run("takeOver", args));
  }

  /** See {@linkcode SplitStore.seal}. */
  async seal(
    caller: SplitCaller,
    intake: string,
    { requestId, count }: { requestId: number; count: number },
  ): Promise<SplitCommitment> {
    const args = {
      caller,
      intake,
      requestId: String(requestId),
      count,
      hasBodies: this.#inBucket !== undefined,
    };
    const reply = await this.#script.run("seal", args);
    return this.#commitmentOf(caller, reply);
  }

  /** See {@linkcode SplitStore.leaveReceipt}. */
  async leaveReceipt(
    caller: SplitCaller,
    receipt: SplitReceipt,
  ): Promise<void> {
    const lifeMs = finite(Math.floor(receipt.lifeMs ?? Infinity));
    await this.#script.run("leaveReceipt", { caller, ...receipt, lifeMs });
  }

  /** See {@linkcode SplitStore.receipt}. */
  async receipt(caller: SplitCaller): Promise<string | undefined> {
    return await this.#script.run("receipt", { caller }) ?? undefined;
  }

  /** Closes the connection, unless it is a `client` of yours. Transfers stay in Redis. */
  close(): Promise<void> {
    this.#deleter?.close();
    this.#script.leases.clear();
    return this.#connection.close();
  }

  /** The same as `close`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Reads a reply to `commit` or `seal`. A whole request starts a run, which needs a lease. */
  #commitmentOf(
    caller: SplitCaller,
    reply: StepReply<"commit">,
  ): SplitCommitment {
    if (!Array.isArray(reply)) return reply;
    const [transfer, head, count, bytes] = reply;
    this.#script.leases.hold({ caller, transfer });
    return { transfer, head, count, bytes };
  }

  /** A transfer's bytes stay where the server that opened it keeps them. */
  #storageOf(transfer: string): PacketStorage {
    return transfer.startsWith(IN_BUCKET) && this.#inBucket || this.#inRedis;
  }

  async *#segmentsOf(
    caller: SplitCaller,
    { transfer, count }: SplitWholeRequest,
    keep: boolean,
  ): AsyncGenerator<Segment> {
    for (let index = 0; index < count; index++) {
      const run = { caller, transfer };
      const segments = await this.#storageOf(transfer).take(run, index, keep);
      if (!segments) throw transferEnded();
      yield* segments;
    }
  }
}

/** Leaves out NaN and Infinity, which JSON would turn into a null that breaks Lua's sums. */
function finite(value: number | undefined): number | undefined {
  return Number.isFinite(value) ? value : undefined;
}
