// Makes each call on several stores, and fails when their results differ.
import { equal } from "@std/assert";
import { FileStore } from "../../mod.ts";
import { PACKET_COST } from "../../src/stores/conventions.ts";
import { join, text } from "./bytes.js";
import { tempDir } from "./process.js";

/** An id below this is sequential, and so is the same in every store. */
const SEQUENTIAL_IDS = 1000;
const HOUR_MS = 3_600_000;

/** A `FileStore` in a new folder, which can be restarted. */
export function restartingFileStore() {
  const dir = tempDir();
  return {
    store: new FileStore({ dir: dir.root }),
    async restart() {
      await this.store.close();
      this.store = new FileStore({ dir: dir.root });
    },
    async close() {
      await this.store.close();
      dir[Symbol.dispose]();
    },
  };
}

/** One store. Its random ids and its names are swapped for labels that all stores share. */
class Seat {
  #labelled = [];
  #spilled = new Map();

  constructor(name, opened) {
    this.name = name;
    this.opened = opened;
  }

  async call(step, caller, args) {
    const actual = this.#unlabel(args);
    try {
      return this.#describe(await this.#perform(step, caller, actual));
    } catch (error) {
      return { thrown: error.message };
    }
  }

  /** For a store without `spill` or `takeAll`, this does what the server does. */
  async #perform(step, caller, args) {
    const { store } = this.opened;
    if (step === "spill" && !store.spill) {
      const [upload, part] = args;
      this.#spilled.set(upload, [...this.#spilled.get(upload) ?? [], part]);
    } else if (step === "commit" && this.#spilled.has(args[0])) {
      const [upload, rest, tag] = args;
      const body = join([...this.#spilled.get(upload), rest]);
      return await store.commit(caller, upload, body, tag);
    } else if (step === "takeAll") {
      const parts = store.takeAll?.(caller, ...args) ??
        takeEach(store, caller, ...args);
      return join(await Array.fromAsync(parts));
    } else if (step === "readAll") {
      const parts = await Array.fromAsync(store.readAll(caller, ...args));
      const bytes = Uint8Array.from(join(parts));
      // The chunks are the caller's to change, which must not harm the next run.
      for (const part of parts) part.fill(0);
      return bytes;
    } else return await store[step](caller, ...args);
  }

  #label(value) {
    if (value < SEQUENTIAL_IDS) return value;
    if (!this.#labelled.includes(value)) this.#labelled.push(value);
    return `#${this.#labelled.indexOf(value)}`;
  }

  /** It also copies bytes, since a store may keep what it is given. */
  #unlabel(value) {
    if (value?.[0] === "#") return this.#labelled[value.slice(1)];
    if (value instanceof Uint8Array) return value.slice();
    if (Array.isArray(value)) return value.map((item) => this.#unlabel(item));
    if (typeof value !== "object") return value;
    return Object.fromEntries(
      Object.entries(value).map(([name, item]) => [name, this.#unlabel(item)]),
    );
  }

  #describe(result) {
    if (typeof result === "number") return { id: this.#label(result) };
    if (result instanceof Uint8Array) return { packet: text(result) };
    if (typeof result !== "object") return result;
    const described = { ...result };
    for (const field of ["id", "requestId", "transfer"]) {
      if (field in result) described[field] = this.#label(result[field]);
    }
    if (result.packet) described.packet = text(result.packet);
    if (result.expiresAt) {
      const hours = (result.expiresAt - Date.now()) / HOUR_MS;
      described.expiresAt = `in ${hours.toFixed(1)} hours`;
    }
    return described;
  }
}

async function* takeEach(store, caller, { transfer, count }) {
  for (let index = 0; index < count; index++) {
    const packet = await store.take(caller, transfer, index);
    if (!packet) {
      throw new Error("Cannot read the request: its transfer has ended");
    }
    yield packet;
  }
}

const show = (value) =>
  JSON.stringify(value, (_, item) => {
    if (item instanceof Uint8Array) return `${item.length} bytes`;
    if (item === Infinity) return "Infinity";
    return item?.length > 60 && typeof item === "string"
      ? `${item.slice(0, 8)}… (${item.length})`
      : item;
  });

function kindOf(result) {
  if (typeof result !== "object") return String(result).split(" ")[0];
  return result.state ??
    ["thrown", "transfer", "packet", "id"].find((field) => field in result);
}

/** Whether the usage around a step shows that a transfer gave way to it. */
function droppedAnother(result, before, after) {
  if (result === "admitted" && after.transfers === before.transfers) {
    return after.bytes !== before.bytes + PACKET_COST;
  }
  return ["admitted", "reserved", "appended"].includes(result) &&
    after.transfers < before.transfers;
}

/** Fresh stores that are all given the same calls. */
export class StoreTable {
  #seats;
  #totals;
  #reached;
  #transcript = [];
  #usage = { transfers: 0, bytes: 0 };

  /** Each kind of result is added to the set `reached`, as `"step: kind"`. */
  constructor(stores, { totals, reached }) {
    this.#seats = Object.entries(stores).map(([name, open]) =>
      new Seat(name, open())
    );
    this.#totals = totals;
    this.#reached = reached;
  }

  /** Gives the result on which all stores agree. */
  async call(step, caller, ...args) {
    const { limits, ...identity } = caller;
    const result = await this.#agree(
      `${step} ${show(identity)} ${limits.name} ${show(args)}`,
      (seat) => seat.call(step, caller, args),
    );
    this.#reached.add(`${step}: ${kindOf(result)}`);
    const before = this.#usage;
    await this.#compareTotals();
    if (this.#totals && droppedAnother(result, before, this.#usage)) {
      this.#reached.add(`${step}: dropped another`);
    }
    return result;
  }

  /** Restarts the stores that can be restarted. */
  async restart() {
    this.#transcript.push("restart");
    for (const { opened } of this.#seats) await opened.restart?.();
    await this.#compareTotals();
  }

  async [Symbol.asyncDispose]() {
    for (const { opened } of this.#seats) await opened.close?.();
  }

  async #compareTotals() {
    if (!this.#totals) return;
    this.#usage = await this.#agree("", (seat) => seat.opened.store.usage());
  }

  async #agree(line, ask) {
    const results = await Promise.all(this.#seats.map(ask));
    if (results.every((result) => equal(result, results[0]))) {
      if (line) this.#transcript.push(`${line} -> ${show(results[0])}`);
      return results[0];
    }
    throw new Error([
      "The stores differ at the last of these steps:",
      ...this.#transcript,
      line || "usage",
      ...this.#seats.map(({ name }, at) => `  ${name}: ${show(results[at])}`),
    ].join("\n"));
  }
}
