// One packet on its way into the store. Each chunk is paid for before it is kept.
import { ignore } from "../../internal/errors.ts";
import { GrowingBuffer } from "../../internal/growing_buffer.ts";
import { SplitError } from "../error.ts";
import { blocks } from "../store/blocks.ts";
import type {
  SplitAdmission,
  SplitCommitment,
  SplitPacket,
  SplitStore,
} from "../store/contract.ts";
import { BLOCK_BYTES, type Fingerprint } from "../wire/fingerprint.ts";
import { SMALL_BYTES } from "./chunk_reader.ts";
import type { Context } from "./options.ts";
import { refuse } from "./refusals.ts";

/** Admit it, push its chunks, and commit it. After any failure, abandon it. */
export class Intake {
  /** The name by which the store knows it. */
  readonly name: string = crypto.randomUUID();
  /** Bytes pushed so far. */
  length = 0;
  #context: Context;
  #expected: number;
  #fingerprint: Fingerprint | undefined;
  #reserved = 0;
  #buffer: GrowingBuffer;
  /** Whether the buffer is in borrowed blocks. */
  #borrows = false;
  /** The block before, which is stored while the next one arrives. */
  #spilling: Promise<unknown> | undefined;

  /** The `expected` length saves work. A `fingerprint` of the bytes becomes the packet's tag. */
  constructor(context: Context, expected = 0, fingerprint?: Fingerprint) {
    this.#context = context;
    this.#expected = expected;
    this.#fingerprint = fingerprint;
    const { store } = context;
    // Room beyond the point where it borrows a block would only be garbage.
    const most = copiesBytes(store)
      ? SMALL_BYTES
      : store.spill
      ? BLOCK_BYTES
      : Infinity;
    this.#buffer = new GrowingBuffer(Math.min(expected, most));
  }

  /** Asks the store to take the packet. */
  admit(packet: SplitPacket): Promise<SplitAdmission> {
    const { store, caller } = this.#context;
    return store.admit(caller, this.name, packet);
  }

  /** Counts `bytes` more against the limits, or throws the refusal. */
  async reserve(bytes: number): Promise<void> {
    const { store, caller } = this.#context;
    const outcome = await store.reserve(caller, this.name, bytes);
    if (outcome !== "reserved") throw refuse(outcome, caller.limits);
    this.#reserved += bytes;
  }

  /** Adds a chunk. Await each before giving another. */
  async push(chunk: Uint8Array): Promise<void> {
    const lacking = this.length + chunk.length - this.#reserved;
    if (lacking > 0) {
      // Paying ahead, at most as much again as has come, saves trips to the store.
      const unpaid = this.#expected - this.#reserved - lacking;
      const ahead = Math.min(this.#reserved, unpaid, BLOCK_BYTES);
      await this.reserve(lacking + Math.max(ahead, 0));
    }
    this.length += chunk.length;
    const { store } = this.#context;
    const buffer = this.#buffer;
    if (
      !this.#borrows && this.length >= SMALL_BYTES && copiesBytes(store)
    ) {
      this.#borrows = true;
      const outgrown = buffer.view().buffer;
      buffer.moveTo(blocks.borrow());
      outgrown.transfer(0);
    }
    while (
      store.spill && buffer.length + chunk.length > BLOCK_BYTES
    ) {
      const room = BLOCK_BYTES - buffer.length;
      buffer.push(chunk.subarray(0, room));
      chunk = chunk.subarray(room);
      await this.#spilling;
      this.#spilling = this.#spill(buffer.take());
      this.#spilling.catch(ignore);
      if (this.#borrows) buffer.moveTo(blocks.borrow());
    }
    buffer.push(chunk);
  }

  /** Makes the packet count. */
  async commit(tag?: string): Promise<SplitCommitment> {
    const { store, caller } = this.#context;
    await this.#spilling;
    const rest = this.#borrows ? this.#buffer.view() : this.#buffer.take();
    if (this.#fingerprint) {
      tag = await (await this.#fingerprint.add(rest)).finish();
    }
    const commitment = await store.commit(caller, this.name, rest, tag);
    if (this.#borrows) {
      this.#borrows = false;
      this.#buffer = new GrowingBuffer();
      blocks.giveBack(rest);
    }
    return commitment;
  }

  /** Frees what it holds, after `error`. Never rejects. */
  async abandon(error?: unknown): Promise<void> {
    const { store, caller } = this.#context;
    await this.#spilling?.catch(ignore);
    const abandoned = store.abandon(caller, this.name).catch(ignore);
    // A store that has just failed is not worth a second wait.
    if (error === undefined || error instanceof SplitError) await abandoned;
  }

  async #spill(block: Uint8Array): Promise<void> {
    const { store, caller } = this.#context;
    await this.#fingerprint?.add(block);
    await store.spill!(caller, this.name, block);
    if (this.#borrows) blocks.giveBack(block);
  }
}

/** Whether the buffers that `store` is given may be used again. */
function copiesBytes({ copyingSteps, spill, commit }: SplitStore): boolean {
  return [spill, commit].every((step) => copyingSteps?.includes(step));
}
