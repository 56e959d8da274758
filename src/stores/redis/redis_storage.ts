// Keeps a transfer's bytes in Redis itself: format 1.
import { concat } from "../../internal/std.ts";
import type {
  SplitCaller,
  SplitOutcome,
  SplitReading,
  SplitRefusal,
} from "../contract.ts";
import { costOf, NoRoom, randomId, transferEnded } from "../conventions.ts";
import type { Arrival, Keeper, Part, Run } from "./storage.ts";
import { asReadings, NEEDS_BODIES, type Reply } from "./replies.ts";
import type { Script } from "./script.ts";

/** Redis's default `proto-max-bulk-len`. */
const LARGEST_PACKET = 512 * 1024 * 1024;

/** Packets are written and read by plain commands beside the script. */
export class RedisKeeper implements Keeper {
  #script: Script;
  // An upload, and a run of the handler, each stay on one server.
  #spilled = new Map<string, Uint8Array[]>();
  #packetsAppended = new Map<string, number>();

  constructor(script: Script) {
    this.#script = script;
  }

  /** A server with `bodies` spills even into a transfer that another opened without. */
  // deno-lint-ignore require-await -- steps reject, and never throw
  async spill({ upload }: Arrival, part: Uint8Array): Promise<void> {
    const parts = this.#spilled.get(upload) ?? [];
    this.#spilled.set(upload, parts);
    parts.push(part);
    if (costOf(parts) > LARGEST_PACKET) {
      throw new NoRoom(
        "A packet is too large for its transfer, which is kept in Redis",
      );
    }
  }

  commit(
    { caller, transfer, upload }: Arrival,
    body: Uint8Array,
    tag?: string,
  ): Promise<Reply<"commit">> {
    const parts = this.#spilled.get(upload);
    this.#spilled.delete(upload);
    const key = this.#script.requestKey(transfer);
    return this.#script.runAfterWrite(
      ["HSET", key, upload, parts ? concat([...parts, body]) : body],
      { step: "commit", caller, upload, key, tag },
    );
  }

  abandon({ upload }: Arrival): Promise<void> {
    this.#spilled.delete(upload);
    return Promise.resolve();
  }

  async take(run: Run, index: number): Promise<Part[] | undefined> {
    const found = await this.#script.run({ step: "take", ...run, index });
    if (found === null) return undefined;
    const [field, length] = found;
    const key = this.#script.requestKey(run.transfer);
    const fetch = async (): Promise<Uint8Array> => {
      const packet = await this.#script.removePacket(key, field, length);
      if (packet === null) throw transferEnded();
      // The buffer is given away, so no other reply may share it.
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
      { step: "append", ...run, key, first, count, cost },
    );
    if (reply === "appended") {
      this.#packetsAppended.set(run.transfer, first + count);
    }
    return reply;
  }

  finish(
    run: Run,
    { summary, failed }: SplitOutcome,
  ): Promise<number | SplitRefusal> {
    this.#packetsAppended.delete(run.transfer);
    const fields = {
      failed,
      randomId: randomId(),
      text: summary,
      cost: summary.length,
    };
    return this.#script.run({ step: "finish", ...run, ...fields });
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
      { step: "read", caller, indexes: fields, responseId: `${id}` },
    ).catch(explainWrongType);
    return asReadings(reply, id, packets);
  }
}

function explainWrongType(error: unknown): never {
  if (!String(error).includes("WRONGTYPE")) throw error;
  throw new Error(NEEDS_BODIES, { cause: error });
}
