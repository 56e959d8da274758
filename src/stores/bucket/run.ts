// One run of the handler. It lives for one call, on one instance.
import { ignore } from "../../internal/errors.ts";
import { concat } from "../../internal/std.ts";
import type { SplitOutcome, SplitRefusal } from "../contract.ts";
import { HEARTBEAT_MS, transferEnded } from "../conventions.ts";
import { fetchPlaces } from "../objects/object_reader.ts";
import type { Place } from "../objects/object_writer.ts";
import { readAhead, type Segment } from "../objects/read_ahead.ts";
import { answerIdOf, AnswerWriter, NO_CONTENTS } from "./answer.ts";
import {
  folderOf,
  groupOf,
  homeAbove,
  tableOf,
  tidyFolder,
} from "./folders.ts";
import type { Logs } from "./logs.ts";
import type { PacketTable } from "./packet_table.ts";
import type { Transfer } from "./state.ts";

/** Reads the request, writes the answer, and shows other instances that it is alive. */
export class BucketRun {
  #logs: Logs;
  #folder: string;
  #answer: AnswerWriter;
  #table: PacketTable | undefined;
  /** A taken packet's objects stay until `finish`, so only the run knows of it. */
  #taken = new Set<number>();
  #isLive = true;
  #refreshedAt = Date.now();

  /** `folder` is that of the running transfer. */
  constructor(logs: Logs, folder: string) {
    this.#logs = logs;
    this.#folder = folder;
    this.#answer = new AnswerWriter(logs.bodies, folder);
  }

  /** Writes a heartbeat if one is due, and says whether the transfer goes on. */
  async renew(): Promise<boolean> {
    const last = this.#refreshedAt;
    if (this.#isLive && Math.abs(Date.now() - last) >= this.#logs.refreshMs) {
      this.#refreshedAt = Date.now();
      try {
        await this.#update((transfer, now) => transfer.activeAt = now);
      } catch (error) {
        this.#refreshedAt = last;
        throw error;
      }
    }
    return this.#isLive;
  }

  async take(index: number): Promise<Uint8Array | undefined> {
    const segments = await this.#segmentsOf(index, false);
    return segments &&
      concat(await Promise.all(segments.map(({ fetch }) => fetch())));
  }

  /** Gives the bytes of the first `count` packets. With `keep` they can be read again. */
  readAll(count: number, keep: boolean): AsyncIterable<Uint8Array> {
    return readAhead(this.#allSegments(count, keep));
  }

  async append(packets: Uint8Array[]): Promise<"appended" | SplitRefusal> {
    if (!await this.#seemsLive()) return "unknownRequest";
    await this.#answer.append(packets);
    return "appended";
  }

  async finish(
    { summary, failed }: SplitOutcome,
  ): Promise<number | SplitRefusal> {
    // The engine's heartbeat has stopped by now, and the last puts may outlast the lease.
    const heartbeat = setInterval(() => this.#seemsLive(), HEARTBEAT_MS);
    const ending = failed || !this.#isLive
      ? this.#answer.settle().then(() => NO_CONTENTS)
      : this.#answer.end();
    const contents = await ending.finally(() => clearInterval(heartbeat));
    const id = await this.#update((transfer, now) => {
      const id = answerIdOf(transfer);
      delete transfer.run;
      transfer.answer = { id, summary, ...contents, seen: [] };
      Object.assign(transfer, { head: "", pages: {}, activeAt: now });
      return id;
    });
    if (id === undefined) return "unknownRequest";
    const unneeded = failed ? this.#folder : `${this.#folder}request/`;
    await tidyFolder(this.#logs.bodies, unneeded);
    return id;
  }

  async reopen(): Promise<number | SplitRefusal> {
    return await this.#update((transfer, now) => {
      delete transfer.run;
      transfer.activeAt = now;
      return transfer.requestId;
    }) ?? "unknownRequest";
  }

  /** A heartbeat that fails must not fail the work, since the next may succeed. */
  async #seemsLive(): Promise<boolean> {
    await this.renew().catch(ignore);
    return this.#isLive;
  }

  /** Applies `step` to the transfer, or gives nothing if that no longer runs. */
  async #update<T>(
    step: (transfer: Transfer, now: number) => T,
  ): Promise<T | undefined> {
    const result = await this.#logs.update(
      homeAbove(this.#folder),
      ({ home, state: { transfer }, now }) =>
        transfer?.run && folderOf(home, transfer) === this.#folder
          ? step(transfer, now)
          : undefined,
      { isOfRun: true },
    );
    if (result === undefined) this.#isLive = false;
    return result;
  }

  async *#allSegments(count: number, keep: boolean): AsyncGenerator<Segment> {
    for (let index = 0; index < count; index++) {
      const segments = await this.#segmentsOf(index, keep);
      if (!segments) throw transferEnded();
      yield* segments;
    }
  }

  async #segmentsOf(
    index: number,
    keep: boolean,
  ): Promise<Segment[] | undefined> {
    const { bodies } = this.#logs;
    if (!await this.#seemsLive() || this.#taken.has(index)) return undefined;
    this.#table ??= await this.#update((transfer) =>
      tableOf(bodies, homeAbove(this.#folder), transfer)
    );
    const packet = await this.#table?.get(index);
    if (!packet) return undefined;
    if (!keep) this.#taken.add(index);
    const group = groupOf(this.#folder, packet.group);
    return packet.places.map((place) => ({
      length: place[2],
      fetch: () => this.#fetch(group, place),
    }));
  }

  async #fetch(group: string, place: Place): Promise<Uint8Array> {
    try {
      return (await fetchPlaces(this.#logs.bodies, group, [place]))[0];
    } catch (error) {
      // The transfer may have ended since the last heartbeat, and its objects with it.
      await this.#update(() => true).catch(ignore);
      throw this.#isLive ? error : transferEnded();
    }
  }
}
