import { checkInteger, show } from "../../internal/check_option.ts";
import { ignore } from "../../internal/errors.ts";
import { setBackgroundTimeout } from "../../internal/time.ts";
import type {
  SplitAdmission,
  SplitCaller,
  SplitCommitment,
  SplitHolding,
  SplitOutcome,
  SplitPacket,
  SplitReading,
  SplitRefusal,
  SplitStore,
  SplitUsage,
} from "../store/contract.ts";
import { costOf, randomId, transferCost } from "../store/rules.ts";
import { AnswerReader } from "./answer_reader.ts";
import type { RedisBodies } from "./bodies.ts";
import { Connection } from "./connection.ts";
import type { RedisClient } from "./link.ts";
import { asCommitment, asHolding, parsePackets } from "./replies.ts";
import { Script } from "./script.ts";

/** Options for {@linkcode RedisStore}. Give either `url` or `client`. */
export interface RedisStoreOptions {
  /** A `redis://` or `rediss://` URL. The store connects when first used. */
  url?: string | URL;
  /** A connected client, which stays yours to close. */
  client?: RedisClient;
  /** Keeps the bytes outside Redis, as `S3Bodies` does. It brings larger default limits. */
  bodies?: RedisBodies;
  /**
   * Starts every key. Stores with the same prefix share transfers and limits.
   * @default {"piecewise:"}
   */
  prefix?: string;
  /**
   * Redis counts as down when it answers nothing for this long.
   * @default {2000}
   */
  timeoutMs?: number;
  /**
   * A server that runs a handler counts as dead when it is silent for this long.
   * @default {10_000}
   */
  leaseMs?: number;
}

const FORMAT_VERSION = 1;
const ABANDON_RETRY_MS = 250;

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
  #connection: Connection;
  #script: Script;
  #answers: AnswerReader;
  #leaseMs: number;
  // An upload, and a run of the handler, each stay on one server.
  #transferOfUpload = new Map<string, string>();
  #packetsAppended = new Map<string, number>();

  /** Throws a `TypeError` or `RangeError` that names a bad option. */
  constructor(options: RedisStoreOptions) {
    const { prefix = "piecewise:", timeoutMs, leaseMs } = options ?? {};
    if (typeof prefix !== "string") {
      throw new TypeError(
        `Option prefix must be a string: got ${show(prefix)}`,
      );
    }
    this.#leaseMs = checkInteger("leaseMs", leaseMs ?? 10_000, 1000);
    this.#connection = new Connection(
      checkSource(options ?? {}),
      checkInteger("timeoutMs", timeoutMs ?? 2000),
      this.#leaseMs,
    );
    const base = `${prefix}v${FORMAT_VERSION}:`;
    this.#script = new Script(this.#connection, base, this.#leaseMs);
    this.#answers = new AnswerReader(this.#script);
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
      randomId: randomId(),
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
    const key = this.#script.requestKey(this.#transferOfUpload.get(upload)!);
    this.#transferOfUpload.delete(upload);
    const reply = await this.#script.runAfterWrite(
      ["HSET", key, upload, body],
      { step: "commit", caller, upload, key, tag },
    );
    return asCommitment(reply);
  }

  /** See {@linkcode SplitStore.abandon}. If Redis is down, it keeps trying a while. */
  abandon(caller: SplitCaller, upload: string): Promise<void> {
    this.#transferOfUpload.delete(upload);
    const giveUpAt = Date.now() + this.#leaseMs;
    const attempt = async (): Promise<void> => {
      try {
        await this.#script.run({ step: "abandon", caller, upload });
      } catch (error) {
        if (Date.now() < giveUpAt && !this.#connection.closed) {
          setBackgroundTimeout(() => attempt().catch(ignore), ABANDON_RETRY_MS);
        }
        throw error;
      }
    };
    return attempt();
  }

  /** See {@linkcode SplitStore.take}. */
  async take(
    caller: SplitCaller,
    transfer: string,
    index: number,
  ): Promise<Uint8Array | undefined> {
    const found = await this.#script.run({
      step: "take",
      caller,
      transfer,
      index,
    });
    if (found === null) return undefined;
    const [field, bytes] = found;
    const key = this.#script.requestKey(transfer);
    const [packet] = await this.#connection.send({
      commands: [["HMGET", key, field], ["HDEL", key, field]],
      bytes,
      parse: ([packets]) => parsePackets(packets, 1),
    });
    if (packet === null) return undefined;
    // The buffer is given away, so no other reply may share it.
    const { buffer, length } = packet;
    return buffer.byteLength === length
      ? new Uint8Array(buffer)
      : new Uint8Array(packet);
  }

  /** See {@linkcode SplitStore.renew}. */
  async renew(caller: SplitCaller, transfer: string): Promise<boolean> {
    return await this.#script.run({ step: "renew", caller, transfer }) === 1;
  }

  /** See {@linkcode SplitStore.append}. */
  async append(
    caller: SplitCaller,
    transfer: string,
    packets: Uint8Array[],
  ): Promise<"appended" | SplitRefusal> {
    const first = this.#packetsAppended.get(transfer) ?? 0;
    this.#packetsAppended.delete(transfer);
    const key = this.#script.draftKey(transfer);
    const fields = packets.flatMap((packet, at) => [`${first + at}`, packet]);
    const [count, cost] = [packets.length, costOf(packets)];
    const reply = await this.#script.runAfterWrite(
      ["HSET", key, ...fields],
      { step: "append", caller, transfer, key, first, count, cost },
    );
    if (reply === "appended") {
      this.#packetsAppended.set(transfer, first + count);
    }
    return reply;
  }

  /** See {@linkcode SplitStore.finish}. */
  finish(
    caller: SplitCaller,
    transfer: string,
    { summary, failed }: SplitOutcome,
  ): Promise<number | SplitRefusal> {
    this.#packetsAppended.delete(transfer);
    const fields = { transfer, failed, randomId: randomId(), text: summary };
    return this.#script.run({ step: "finish", caller, ...fields });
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
    const fields = { caller, upload, requestId: String(requestId), count };
    return asCommitment(await this.#script.run({ step: "seal", ...fields }));
  }

  /** Closes the connection, unless it is a `client` of yours. Transfers stay in Redis. */
  close(): Promise<void> {
    return this.#connection.close();
  }

  /** The same as `close`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

function checkSource({ url, client }: RedisStoreOptions): RedisClient | string {
  if ((url === undefined) === (client === undefined)) {
    throw new TypeError("Give either the url or the client option");
  }
  if (typeof client?.sendCommand === "function") return client;
  if (url === undefined) {
    throw new TypeError("Option client must be a Redis client");
  }
  if (/^rediss?:$/.test(URL.parse(url)?.protocol ?? "")) return String(url);
  // The URL may hold a password, so it is not shown.
  throw new TypeError("Option url must start with redis:// or rediss://");
}
