// Keeps a transfer's bytes in a bucket, and their places in Redis: format 2.
import { crc32 } from "node:zlib";
import { ignore } from "../../internal/errors.ts";
import type {
  SplitCaller,
  SplitOutcome,
  SplitReading,
  SplitRefusal,
} from "../contract.ts";
import { costOf, HEARTBEAT_MS, randomId } from "../conventions.ts";
import type { RedisBodies } from "../bodies/contract.ts";
import type { Arrival, Keeper, Part, Run } from "./storage.ts";
import { fetchPlaces } from "./object_reader.ts";
import { ObjectWriter, type Place } from "./object_writer.ts";
import { asReadings, type Reply } from "./replies.ts";
import type { Script } from "./script.ts";

const ANSWER = "answer";
const NOWHERE: Place = [0, 0, 0, 0];

/** Every object is in the bucket before the step that lets anyone read it. */
export class BucketKeeper implements Keeper {
  #script: Script;
  #bodies: RedisBodies;
  /** By `<transfer>/<group>`. An upload, and a run of the handler, each stay on one server. */
  #writers = new Map<string, ObjectWriter>();

  constructor(script: Script, bodies: RedisBodies) {
    this.#script = script;
    this.#bodies = bodies;
  }

  spill(arrival: Arrival, part: Uint8Array): Promise<void> {
    const writer = this.#writerOf(arrival, arrival.upload);
    writer.push(part);
    return writer.flush();
  }

  async commit(
    arrival: Arrival,
    body: Uint8Array,
    tag?: string,
  ): Promise<Reply<"commit">> {
    const writer = this.#writerOf(arrival, arrival.upload);
    writer.push(body);
    await writer.end().finally(() => this.abandon(arrival));
    const size = writer.objects.reduce((sum, [, , length]) => sum + length, 0);
    const text = JSON.stringify(writer.objects);
    return await this.#script.run({
      step: "commit",
      ...arrival,
      tag,
      size,
      text,
    });
  }

  abandon(arrival: Arrival): Promise<void> {
    return this.#dropWriter(arrival, arrival.upload);
  }

  async take(run: Run, index: number): Promise<Part[] | undefined> {
    const found = await this.#script.run({ step: "take", ...run, index });
    if (found === null) return undefined;
    const [upload, , json] = found;
    const group = `${run.transfer}/${upload}`;
    return (JSON.parse(json!) as Place[]).map((place) => ({
      length: place[2],
      fetch: async () => (await fetchPlaces(this.#bodies, group, [place]))[0],
    }));
  }

  async append(
    run: Run,
    packets: Uint8Array[],
  ): Promise<"appended" | SplitRefusal> {
    const writer = this.#writerOf(run, ANSWER);
    const fields = {
      first: writer.pushes,
      count: packets.length,
      cost: costOf(packets),
    };
    const places = packets.map((packet) =>
      JSON.stringify(
        [...writer.push(packet), packet.length, crc32(packet)] satisfies Place,
      )
    );
    try {
      const reply = await this.#script.run({
        step: "append",
        ...run,
        ...fields,
        places,
      });
      await (reply === "appended"
        ? writer.flush()
        : this.#dropWriter(run, ANSWER));
      return reply;
    } catch (error) {
      await this.#dropWriter(run, ANSWER);
      throw error;
    }
  }

  async finish(
    run: Run,
    { summary, failed }: SplitOutcome,
  ): Promise<number | SplitRefusal> {
    // The server's own heartbeat has stopped, and the last puts may outlast the lease.
    const heartbeat = setInterval(() => {
      this.#script.leases.hold(run);
      this.#script.run({ step: "renew", ...run }).catch(ignore);
    }, HEARTBEAT_MS);
    try {
      if (!failed) await this.#writerOf(run, ANSWER).end();
    } finally {
      await this.#dropWriter(run, ANSWER);
      clearInterval(heartbeat);
    }
    const fields = {
      failed,
      randomId: randomId(),
      text: summary,
      cost: summary.length,
    };
    return await this.#script.run({ step: "finish", ...run, ...fields });
  }

  /** Reads packets of an answer, or gives nothing if its bytes are in Redis. */
  async read(
    caller: SplitCaller,
    id: number,
    indexes: number[],
  ): Promise<SplitReading[] | undefined> {
    const fields = {
      caller,
      responseId: `${id}`,
      indexes: indexes.map(String),
    };
    const found = await this.#script.run({ step: "places", ...fields });
    if (found === null) return undefined;
    if (typeof found === "string") return indexes.map(() => found);
    const [transfer, listed] = found;
    // The one packet of a failed run is listed as an empty text.
    const places = listed.map((json): Place =>
      json ? JSON.parse(json) : NOWHERE
    );
    let fetched: Uint8Array[];
    try {
      fetched = await fetchPlaces(
        this.#bodies,
        `${transfer}/${ANSWER}`,
        places,
      );
    } catch (error) {
      // The transfer may have ended meanwhile, and its objects with it.
      const now = await this.#script.run({ step: "places", ...fields });
      if (typeof now === "string") return indexes.map(() => now);
      throw error;
    }
    const reply = await this.#script.run({ step: "read", ...fields, transfer });
    return asReadings(
      reply,
      id,
      fetched.map((bytes, at) => listed[at] === null ? null : bytes),
    );
  }

  #writerOf({ transfer }: Run, group: string): ObjectWriter {
    const name = `${transfer}/${group}`;
    const writer = this.#writers.get(name) ??
      new ObjectWriter(async (number, bytes) => {
        // If it is not needed, the step that would make it count is refused too.
        const isNeeded = await this.#script.run({
          step: "record",
          transfer,
          group,
          number,
        });
        if (isNeeded) await this.#bodies.put(`${name}/${number}`, bytes);
      });
    this.#writers.set(name, writer);
    return writer;
  }

  async #dropWriter({ transfer }: Run, group: string): Promise<void> {
    const name = `${transfer}/${group}`;
    const writer = this.#writers.get(name);
    this.#writers.delete(name);
    await writer?.settle();
  }
}
