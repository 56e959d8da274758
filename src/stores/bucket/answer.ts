// Writes an answer's packets into large objects, and reads them back.
import type { BucketBodies } from "../bodies/contract.ts";
import type { SplitCaller, SplitReading } from "../contract.ts";
import { ID_RANGE, randomId } from "../conventions.ts";
import { crc32 } from "../objects/crc32.ts";
import { fetchPlaces } from "../objects/object_reader.ts";
import { ObjectWriter, type Place } from "../objects/object_writer.ts";
import { folderOf, tidyFolder } from "./folders.ts";
import type { Draft, Logs } from "./logs.ts";
import { encodeRecord, getRecord } from "./records.ts";
import { type Answer, end, touchIfDue, type Transfer } from "./state.ts";

const PLACES_IN_RECORD = 1024;
const MOST_INLINE_PLACES = 128;

type Contents = Pick<Answer, "count" | "bytes" | "places">;

/** The one empty packet of a failed run. */
export const NO_CONTENTS: Contents = {
  count: 1,
  bytes: 0,
  places: [[0, 0, 0, 0]],
};

/** Without a key, an answer's id must lead to its log, so it is a function of the request's id. */
export function answerIdOf({ isKeyed, requestId }: Transfer): number {
  return isKeyed ? randomId() : counterpartOf(requestId);
}

/** Turns a request's id into its answer's, and back. */
function counterpartOf(id: number): number {
  return ID_RANGE - 1 - id;
}

/** Stores the answer of the transfer in `folder`. */
export class AnswerWriter {
  #bodies: BucketBodies;
  #folder: string;
  #objects: ObjectWriter;
  #places: Place[] = [];
  #records = 0;
  #bytes = 0;

  constructor(bodies: BucketBodies, folder: string) {
    this.#bodies = bodies;
    this.#folder = folder;
    this.#objects = new ObjectWriter((number, bytes) =>
      bodies.put(`${folder}answer/${number}`, bytes)
    );
  }

  async append(packets: Uint8Array[]): Promise<void> {
    for (const packet of packets) {
      this.#bytes += packet.length;
      this.#places.push([
        ...this.#objects.push(packet),
        packet.length,
        crc32(packet),
      ]);
      if (this.#places.length === PLACES_IN_RECORD) await this.#putPlaces();
    }
    await this.#objects.flush();
  }

  /** Resolves once all is in the bucket. */
  async end(): Promise<Contents> {
    await this.#objects.end();
    const contents = { count: this.#objects.pushes, bytes: this.#bytes };
    if (contents.count <= MOST_INLINE_PLACES) {
      return { ...contents, places: this.#places };
    }
    if (this.#places.length > 0) await this.#putPlaces();
    return contents;
  }

  /** Resolves once no put is under way. */
  settle(): Promise<void> {
    return this.#objects.settle();
  }

  #putPlaces(): Promise<void> {
    const name = placesName(this.#folder, this.#records++);
    return this.#bodies.put(name, encodeRecord(this.#places.splice(0)));
  }
}

/** Gives some packets of the answer `id`, and notes that they were read. */
export async function readAnswer(
  logs: Logs,
  caller: SplitCaller,
  id: number,
  indexes: number[],
): Promise<SplitReading[]> {
  const home = await logs.homeOf(caller, counterpartOf(id));
  let packets: Map<number, Uint8Array> | undefined;
  const { readings, ended } = await logs.update(home, async (draft) => {
    const { transfer } = draft.state;
    if (transfer?.answer?.id !== id) {
      return { readings: indexes.map((): SplitReading => "unknownResponse") };
    }
    const { answer, answer: { count, summary } } = transfer;
    const folder = folderOf(home, transfer);
    const valid = indexes.filter((index) => index >= 0 && index < count);
    // The bytes are fetched only once, even if another reader makes this step repeat.
    packets ??= await fetchPackets(logs.bodies, folder, answer, valid);
    if (valid.length > 0) noteRead(draft, caller, valid);
    const readings = indexes.map((index): SplitReading => {
      const packet = packets!.get(index);
      return packet ? { id, count, summary, packet } : "badIndex";
    });
    return { readings, ended: draft.state.transfer ? undefined : folder };
  });
  if (ended) await tidyFolder(logs.bodies, ended);
  return readings;
}

function noteRead(
  { state, now }: Draft,
  caller: SplitCaller,
  indexes: number[],
): void {
  const transfer = state.transfer!;
  const answer = transfer.answer!;
  if (caller.keepsAnswer && !caller.leavesReceipt) answer.keepsAnswer = true;
  // Such an answer stays however much of it has been read, so most reads need no write.
  if (caller.leavesReceipt || answer.keepsAnswer || answer.isRead) {
    return touchIfDue(transfer, now);
  }
  answer.seen = withIndexes(answer.seen, indexes);
  transfer.activeAt = now;
  const [start, stop] = answer.seen[0];
  if (stop - start < answer.count) return;
  if (transfer.isKeyed) answer.isRead = true;
  else end(state, now);
}

function withIndexes(seen: Answer["seen"], indexes: number[]): Answer["seen"] {
  const ranges = [...seen, ...indexes.map((index) => [index, index + 1])];
  const merged: Answer["seen"] = [];
  for (const [start, stop] of ranges.sort(([a], [b]) => a - b)) {
    const last = merged.at(-1);
    if (last && start <= last[1]) last[1] = Math.max(last[1], stop);
    else merged.push([start, stop]);
  }
  return merged;
}

async function fetchPackets(
  bodies: BucketBodies,
  folder: string,
  answer: Answer,
  indexes: number[],
): Promise<Map<number, Uint8Array>> {
  const records: Place[][] = answer.places ? [answer.places] : [];
  const places: Place[] = [];
  for (const index of indexes) {
    const number = Math.floor(index / PLACES_IN_RECORD);
    records[number] ??= await getRecord(bodies, placesName(folder, number));
    places.push(records[number][index % PLACES_IN_RECORD]);
  }
  const packets = await fetchPlaces(bodies, `${folder}answer`, places);
  return new Map(indexes.map((index, at) => [index, packets[at]]));
}

function placesName(folder: string, number: number): string {
  return `${folder}answer/places.${number}`;
}
