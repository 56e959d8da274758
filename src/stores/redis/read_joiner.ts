// Joins the reads of one answer that are made at once into few steps.
import type { SplitCaller, SplitReading } from "../contract.ts";
import { scopeOf } from "../conventions.ts";

const USUAL_PACKET_BYTES = 64_000;

/** Reads some packets of the answer `id`, of about `bytes` in all. */
type ReadAll = (
  caller: SplitCaller,
  id: number,
  indexes: number[],
  bytes: number,
) => Promise<SplitReading[]>;

interface Batch {
  indexes: number[];
  readings: Promise<SplitReading[]>;
}

/** Reads the packets of finished answers. */
export class AnswerReader {
  #readAll: ReadAll;
  #batchBytes: number;
  #open = new Map<string, Batch>();
  /** The largest seen, since a packet's size is not known before it is read. */
  #packetBytes = USUAL_PACKET_BYTES;

  /** Each call of `readAll` is for about `batchBytes` at most. */
  constructor(readAll: ReadAll, batchBytes: number) {
    this.#readAll = readAll;
    this.#batchBytes = batchBytes;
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
        return this.#readBatch(caller, id, indexes);
      });
      this.#open.set(name, batch = { indexes, readings });
    }
    const at = batch.indexes.push(index) - 1;
    return (await batch.readings)[at];
  }

  #isFull({ indexes }: Batch): boolean {
    return (indexes.length + 1) * this.#packetBytes > this.#batchBytes;
  }

  async #readBatch(
    caller: SplitCaller,
    id: number,
    indexes: number[],
  ): Promise<SplitReading[]> {
    const bytes = indexes.length * this.#packetBytes;
    const readings = await this.#readAll(caller, id, indexes, bytes);
    for (const reading of readings) {
      if (typeof reading === "string") continue;
      this.#packetBytes = Math.max(this.#packetBytes, reading.packet.length);
    }
    return readings;
  }
}
