// Joins the reads of one answer that are made at once into few steps.
import type { SplitCaller, SplitReading } from "../store/contract.ts";
import { scopeOf } from "../store/rules.ts";
import type { Script } from "./script.ts";

/** A step's reply must arrive within `timeoutMs`, so it is kept this small. */
const BATCH_BYTES = 1024 * 1024;
const USUAL_PACKET_BYTES = 64_000;

interface Batch {
  indexes: number[];
  readings: Promise<SplitReading[]>;
}

/** Reads the packets of finished answers. */
export class AnswerReader {
  #script: Script;
  #open = new Map<string, Batch>();
  /** The largest seen, since a packet's size is not known before it is read. */
  #packetBytes = USUAL_PACKET_BYTES;

  /** Its steps run on `script`. */
  constructor(script: Script) {
    this.#script = script;
  }

  /** Gives one packet of the answer `id`, and notes that it was read. */
  async read(
    caller: SplitCaller,
    index: number,
    id: number,
  ): Promise<SplitReading> {
    const name = `${id} ${caller.keepsAnswer} ${scopeOf(caller)}`;
    let batch = this.#open.get(name);
    if (!batch || this.#isFull(batch)) {
      const indexes: number[] = [];
      const readings = Promise.resolve().then(() => {
        this.#open.delete(name);
        return this.#readAll(caller, indexes, id);
      });
      this.#open.set(name, batch = { indexes, readings });
    }
    const at = batch.indexes.push(index) - 1;
    return (await batch.readings)[at];
  }

  #isFull({ indexes }: Batch): boolean {
    return (indexes.length + 1) * this.#packetBytes > BATCH_BYTES;
  }

  async #readAll(
    caller: SplitCaller,
    indexes: number[],
    id: number,
  ): Promise<SplitReading[]> {
    const fields = indexes.map(String);
    const [reply, packets] = await this.#script.runAfterRead(
      this.#script.answerKey(caller, id),
      fields,
      fields.length * this.#packetBytes,
      { step: "read", caller, indexes: fields, responseId: `${id}` },
    );
    return packets.map((packet) => {
      if (typeof reply === "string") return reply;
      if (packet === null) return "badIndex";
      this.#packetBytes = Math.max(this.#packetBytes, packet.length);
      const [count, summary] = reply;
      return { id, count, summary, packet };
    });
  }
}
