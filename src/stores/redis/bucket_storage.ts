// Keeps a transfer's bytes in a bucket, and their places in Redis: format 2.
import { crc32 } from "node:zlib";
import { ignore } from "../../internal/errors.ts";
import type { SplitCaller, SplitReading, SplitRefusal } from "../contract.ts";
import { costOf, HEARTBEAT_MS } from "../conventions.ts";
import type { RedisBodies } from "../bodies/contract.ts";
import type { Intake, PacketStorage, Run } from "./storage.ts";
import type { Segment } from "../objects/read_ahead.ts";
import { fetchPlaces } from "../objects/object_reader.ts";
import { ObjectWriter, type Place } from "../objects/object_writer.ts";
import { asReadings, type StepReply } from "./replies.ts";
import type { Script } from "./script.ts";

const ANSWER = "answer";
const NOWHERE: Place = [0, 0, 0, 0];

/** Every object is in the bucket before the step that lets anyone read it. */
export class BucketStorage implements PacketStorage {
  #script: Script;
  #bodies: RedisBodies;
  /** Writers by `<transfer>/<group>`. An intake or a run stays on one server. */
  #writers = new Map<string, ObjectWriter>();

  constructor(script: Script, bodies: RedisBodies) {
    this.#script = script;
    this.#bodies = bodies;
  }

  spill(intake: Intake, bytes: Uint8Array): Promise<void> {
    const writer = this.#writerOf(intake, intake.name);
    writer.push(bytes);
    return writer.flush();
  }

  async commit(
    intake: Intake,
    body: Uint8Array,
    tag?: string,
  ): Promise<StepReply<"commit">> {
    const writer = this.#writerOf(intake, intake.name);
    writer.push(body);
    await writer.end().finally(() => this.abandon(intake));
    const size = writer.objects.reduce((sum, [, , length]) => sum + length, 0);
    const text = JSON.stringify(writer.objects);
    const { caller, transfer, name } = intake;
    const args = { caller, transfer, intake: name, tag, size, text };
    return await this.#script.run("commit", args);
  }

  abandon(intake: Intake): Promise<void> {
    return this.#dropWriter(intake, intake.name);
  }

  async take(
    run: Run,
    index: number,
    keep: boolean,
  ): Promise<Segment[] | undefined> {
    const found = await this.#script.run("take", { ...run, index, keep });
    if (found === null) return undefined;
    const [intake, , json] = found;
    const group = `${run.transfer}/${intake}`;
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
    const args = { ...run, first: writer.pushes, count: packets.length };
    const cost = costOf(packets);
    const places = packets.map((packet) =>
      JSON.stringify(
        [...writer.push(packet), packet.length, crc32(packet)] satisfies Place,
      )
    );
    try {
      const reply = await this.#script.run("append", { ...args, cost, places });
      await (reply === "appended"
        ? writer.flush()
        : this.#dropWriter(run, ANSWER));
      return reply;
    } catch (error) {
      await this.#dropWriter(run, ANSWER);
      throw error;
    }
  }

  async endAnswer(run: Run, failed: boolean): Promise<void> {
    // The engine's heartbeat has stopped by now, and the last puts may outlast the lease.
    const heartbeat = setInterval(() => {
      this.#script.leases.hold(run);
      this.#script.run("renew", run).catch(ignore);
    }, HEARTBEAT_MS);
    try {
      if (!failed) await this.#writerOf(run, ANSWER).end();
    } finally {
      await this.#dropWriter(run, ANSWER);
      clearInterval(heartbeat);
    }
  }

  /** Reads packets of an answer, or gives nothing if its bytes are in Redis. */
  async read(
    caller: SplitCaller,
    id: number,
    indexes: number[],
  ): Promise<SplitReading[] | undefined> {
    const args = { caller, responseId: `${id}`, indexes: indexes.map(String) };
    const found = await this.#script.run("places", args);
    if (found === null) return undefined;
    if (typeof found === "string") return indexes.map(() => found);
    const [transfer, listed] = found;
    // The one packet of a failed run is listed as an empty text.
    const places = listed.map((json): Place =>
      json ? JSON.parse(json) : NOWHERE
    );
    const group = `${transfer}/${ANSWER}`;
    let fetched: Uint8Array[];
    try {
      fetched = await fetchPlaces(this.#bodies, group, places);
    } catch (error) {
      // The transfer may have ended meanwhile, and its objects with it.
      const now = await this.#script.run("places", args);
      if (typeof now === "string") return indexes.map(() => now);
      throw error;
    }
    const reply = await this.#script.run("read", { ...args, transfer });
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
        // An unneeded object can be skipped, because its `commit` or `finish` will be refused.
        const args = { transfer, group, number };
        const isNeeded = await this.#script.run("record", args);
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
