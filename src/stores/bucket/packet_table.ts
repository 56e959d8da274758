// The packets of a request, by index. A log's entry holds the pages that changed
// last and only names the others, so it stays small however long the request is.
import type { BucketBodies } from "../bodies/contract.ts";
import type { Place } from "../objects/object_writer.ts";
import { encodeRecord, getRecord, randomName } from "./records.ts";

const PAGE_PACKETS = 128;
const MOST_INLINE_PACKETS = 160;

/** A packet's bytes are in the objects `<group>/0`, `<group>/1` and so on. */
export interface StoredPacket {
  group: string;
  places: Place[];
  tag?: string;
}

type Page = Record<number, StoredPacket>;
type PageLink = [record: string, count: number, bytes: number];

/** Pages by their number. */
export type Pages = Record<number, Page | PageLink>;

export function lengthOf(packet: StoredPacket | undefined): number {
  return packet?.places.reduce((sum, [, , length]) => sum + length, 0) ?? 0;
}

/** How many packets there are, and the sum of their lengths. */
export function totalsOf(pages: Pages): { count: number; bytes: number } {
  const totals = { count: 0, bytes: 0 };
  for (const page of Object.values(pages)) {
    const [count, bytes] = sizeOf(page);
    totals.count += count;
    totals.bytes += bytes;
  }
  return totals;
}

/** Reads and changes `pages`, whose records are in `folder`. */
export class PacketTable {
  #bodies: BucketBodies;
  #folder: string;
  #pages: Pages;
  #lastFetched: { record: string; page: Page } | undefined;

  constructor(bodies: BucketBodies, folder: string, pages: Pages) {
    this.#bodies = bodies;
    this.#folder = folder;
    this.#pages = pages;
  }

  async get(index: number): Promise<StoredPacket | undefined> {
    return (await this.#page(pageOf(index)))[index];
  }

  /** Keeps a packet, and gives the copy that it replaces. */
  async set(
    index: number,
    packet: StoredPacket,
  ): Promise<StoredPacket | undefined> {
    const number = pageOf(index);
    const page = await this.#page(number);
    this.#pages[number] = { ...page, [index]: packet };
    await this.#moveOutPages(number);
    return page[index];
  }

  /** Gives the packets from index `start` up to `end`, in order. */
  async *between(
    start: number,
    end: number,
  ): AsyncGenerator<[number, StoredPacket]> {
    if (start >= end) return;
    for (const number of numbersIn(this.#pages)) {
      if (number < pageOf(start) || number > pageOf(end - 1)) continue;
      const page = await this.#page(number);
      for (const index of numbersIn(page)) {
        if (index >= start && index < end) yield [index, page[index]];
      }
    }
  }

  async firstMissing(): Promise<number> {
    let number = 0;
    while (sizeOf(this.#pages[number] ?? {})[0] === PAGE_PACKETS) number++;
    const page = await this.#page(number);
    let index = number * PAGE_PACKETS;
    while (page[index]) index++;
    return index;
  }

  /** Drops the packets from index `start` on. */
  async dropFrom(start: number): Promise<void> {
    for (const number of numbersIn(this.#pages)) {
      if (number * PAGE_PACKETS >= start) delete this.#pages[number];
      else if (number === pageOf(start)) {
        const packets = Object.entries(await this.#page(number));
        this.#pages[number] = Object.fromEntries(
          packets.filter(([index]) => Number(index) < start),
        );
      }
    }
  }

  async #page(number: number): Promise<Page> {
    const page = this.#pages[number] ?? {};
    if (!Array.isArray(page)) return page;
    const [record] = page;
    if (this.#lastFetched?.record === record) return this.#lastFetched.page;
    const fetched = await getRecord<Page>(this.#bodies, this.#folder + record);
    this.#lastFetched = { record, page: fetched };
    return fetched;
  }

  /** Stores the fullest pages as records until few packets are inline. Page `inUse` stays. */
  async #moveOutPages(inUse: number): Promise<void> {
    const inline = numbersIn(this.#pages)
      .filter((number) => !Array.isArray(this.#pages[number]))
      .map((number) => ({ number, size: sizeOf(this.#pages[number]) }))
      .sort((a, b) => b.size[0] - a.size[0]);
    let count = inline.reduce((sum, { size }) => sum + size[0], 0);
    for (const { number, size } of inline) {
      if (count <= MOST_INLINE_PACKETS) break;
      if (number === inUse) continue;
      const record = randomName();
      await this.#bodies.put(
        this.#folder + record,
        encodeRecord(this.#pages[number]),
      );
      this.#pages[number] = [record, ...size];
      count -= size[0];
    }
  }
}

function pageOf(index: number): number {
  return Math.floor(index / PAGE_PACKETS);
}

function numbersIn(table: Record<number, unknown>): number[] {
  return Object.keys(table).map(Number).sort((a, b) => a - b);
}

function sizeOf(page: Page | PageLink): [count: number, bytes: number] {
  if (Array.isArray(page)) return [page[1], page[2]];
  const packets = Object.values(page);
  return [
    packets.length,
    packets.reduce((sum, packet) => sum + lengthOf(packet), 0),
  ];
}
