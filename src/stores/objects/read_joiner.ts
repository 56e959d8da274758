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

interface JoinedRead {
  indexes: number[];
  readings: Promise<SplitReading[]>;
}

/** Gathers the reads made in one turn of the event loop, and makes them together. */
export class ReadJoiner {
  #readAll: ReadAll;
  #mostBytes: number;
  #open = new Map<string, JoinedRead>();
  /** The largest packet so far. It stands in for sizes, which are unknown before a read. */
  #packetBytes = USUAL_PACKET_BYTES;

  /** Each call of `readAll` is for about `mostBytes` at most. */
  constructor(readAll: ReadAll, mostBytes: number) {
    this.#readAll = readAll;
    this.#mostBytes = mostBytes;
  }

  /** Gives one packet of the answer `id`, and notes that it was read. */
  async read(
    caller: SplitCaller,
    index: number,
    id: number,
  ): Promise<SplitReading> {
    const name = `${id} ${caller.keepsAnswer} ${scopeOf(caller)}`;
    let joined = this.#open.get(name);
    if (!joined || this.#isFull(joined)) {
      const indexes: number[] = [];
      const readings = Promise.resolve().then(() => {
        this.#open.delete(name);
        return this.#readJoined(caller, id, indexes);
      });
      this.#open.set(name, joined = { indexes, readings });
    }
    const at = joined.indexes.push(index) - 1;
    return (await joined.readings)[at];
  }

  #isFull({ indexes }: JoinedRead): boolean {
    return (indexes.length + 1) * this.#packetBytes > this.#mostBytes;
  }

  async #readJoined(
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
