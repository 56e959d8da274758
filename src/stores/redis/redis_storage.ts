// Keeps a transfer's bytes in Redis itself: format 1.
import { concat } from "../../internal/std.ts";
import type { SplitCaller, SplitReading, SplitRefusal } from "../contract.ts";
import { costOf, NoRoom, transferEnded } from "../conventions.ts";
import type { Intake, PacketStorage, Run } from "./storage.ts";
import type { Segment } from "../objects/read_ahead.ts";
import { asReadings, NEEDS_BODIES, type StepReply } from "./replies.ts";
import type { Script } from "./script.ts";

/** Redis's default `proto-max-bulk-len`. */
const LARGEST_PACKET = 512 * 1024 * 1024;

/** Packets are written and read by plain commands beside the script. */
export class RedisStorage implements PacketStorage {
  #script: Script;
  // These maps can be local, because an intake or a run stays on one server.
  #spilled = new Map<string, Uint8Array[]>();
  #packetsAppended = new Map<string, number>();

  constructor(script: Script) {
    this.#script = script;
  }

  /** Gathers a packet in memory. A server with `bodies` spills even if the transfer is in Redis. */
  // deno-lint-ignore require-await -- steps reject, and never throw
  async spill({ name }: Intake, bytes: Uint8Array): Promise<void> {
    const pieces = this.#spilled.get(name) ?? [];
    this.#spilled.set(name, pieces);
    pieces.push(bytes);
    if (costOf(pieces) > LARGEST_PACKET) {
      throw new NoRoom(
        "A packet is too large for its transfer, which is kept in Redis",
      );
    }
  }

  commit(
    { caller, transfer, name }: Intake,
    body: Uint8Array,
    tag?: string,
  ): Promise<StepReply<"commit">> {
    const pieces = this.#spilled.get(name);
    this.#spilled.delete(name);
    const key = this.#script.requestKey(transfer);
    return this.#script.runAfterWrite(
      ["HSET", key, name, pieces ? concat([...pieces, body]) : body],
      "commit",
      { caller, intake: name, key, tag },
    );
  }

  abandon({ name }: Intake): Promise<void> {
    this.#spilled.delete(name);
    return Promise.resolve();
  }

  async take(
    run: Run,
    index: number,
    keep: boolean,
  ): Promise<Segment[] | undefined> {
    const found = await this.#script.run("take", { ...run, index, keep });
    if (found === null) return undefined;
    const [field, length] = found;
    const key = this.#script.requestKey(run.transfer);
    const fetch = async (): Promise<Uint8Array> => {
      const packet = await this.#script.fetchPacket(key, field, length, keep);
      if (packet === null) throw transferEnded();
      // The caller takes over the buffer, so a buffer shared with other replies is copied.
      return packet.buffer.byteLength === length
        ? new Uint8Array(packet.buffer)
        : new Uint8Array(packet);
    };
    return [{ length, fetch }];
  }

  async append(
    run: Run,
    packets: Uint8Array[],
  ): Promise<"appended" | SplitRefusal> {
    const first = this.#packetsAppended.get(run.transfer) ?? 0;
    this.#packetsAppended.delete(run.transfer);
    const key = this.#script.draftKey(run.transfer);
    const fields = packets.flatMap((packet, at) => [`${first + at}`, packet]);
    const [count, cost] = [packets.length, costOf(packets)];
    const reply = await this.#script.runAfterWrite(
      ["HSET", key, ...fields],
      "append",
      { ...run, key, first, count, cost },
    );
    if (reply === "appended") {
      this.#packetsAppended.set(run.transfer, first + count);
    }
    return reply;
  }

  endAnswer(run: Run): Promise<void> {
    this.#packetsAppended.delete(run.transfer);
    return Promise.resolve();
  }

  /** Reads packets of about `bytes` in all, in one step. */
  async read(
    caller: SplitCaller,
    id: number,
    indexes: number[],
    bytes: number,
  ): Promise<SplitReading[]> {
    const fields = indexes.map(String);
    const [reply, packets] = await this.#script.runAfterRead(
      this.#script.answerKey(caller, id),
      fields,
      bytes,
      "read",
      { caller, indexes: fields, responseId: `${id}` },
    ).catch(explainWrongType);
    return asReadings(reply, id, packets);
  }
}

function explainWrongType(error: unknown): never {
  if (!String(error).includes("WRONGTYPE")) throw error;
  throw new Error(NEEDS_BODIES, { cause: error });
}
