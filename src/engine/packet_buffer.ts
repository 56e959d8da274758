// Holds a packet's bytes until the store takes them: in blocks where the store
// can spill, and all at once where it cannot.
import { ignore } from "../internal/errors.ts";
import { GrowingBuffer } from "../internal/growing_buffer.ts";
import { BLOCK_BYTES, blocks } from "../internal/blocks.ts";
import type { SplitStore } from "../stores/contract.ts";
import { SMALL_BYTES } from "./chunk_reader.ts";

/** Where a packet's bytes go. */
export interface PacketSink {
  store: SplitStore;
  /** The likely length, which saves copies. */
  expected: number;
  /** Whether each spill must be exactly one block. */
  needsBlocks: boolean;
  /** Gives the next bytes to the store. */
  spill(bytes: Uint8Array): Promise<void>;
}

/** Push the chunks, take the `rest`, and `free` it however that ends. */
export class PacketBuffer {
  #sink: PacketSink;
  #buffer: GrowingBuffer;
  /** Whether the store is done with the bytes of a step once that step has settled. */
  #storeCopies: boolean;
  #isBorrowed = false;
  #length = 0;
  /** The spill of the previous block, which runs while the next one arrives. */
  #spilling: Promise<void> | undefined;

  constructor(sink: PacketSink) {
    const { copyingSteps, spill, commit } = sink.store;
    this.#sink = sink;
    this.#storeCopies = [spill, commit].every((step) =>
      copyingSteps?.includes(step)
    );
    // A borrowed block takes over at `SMALL_BYTES`, so a larger buffer would only be garbage.
    const most = this.#storeCopies
      ? SMALL_BYTES
      : spill
      ? BLOCK_BYTES
      : Infinity;
    this.#buffer = new GrowingBuffer(Math.min(sink.expected, most));
  }

  /** Adds a chunk, and keeps no reference to it. Await each before giving another. */
  async push(chunk: Uint8Array): Promise<void> {
    const buffer = this.#buffer;
    const { store, needsBlocks, spill } = this.#sink;
    this.#length += chunk.length;
    while (chunk.length > 0) {
      if (
        this.#storeCopies && !this.#isBorrowed && this.#length >= SMALL_BYTES
      ) {
        if (blocks.isExhausted && !needsBlocks) {
          // In a crowd, small writes cost less than a block for each packet would.
          await this.#spilling;
          if (buffer.length > 0) await spill(buffer.take());
          return await spill(chunk);
        }
        this.#borrow();
      }
      const room = store.spill ? BLOCK_BYTES - buffer.length : Infinity;
      buffer.push(chunk.subarray(0, room));
      chunk = chunk.subarray(room);
      if (chunk.length > 0) await this.#spillBlock();
    }
  }

  /** Waits until every spill is stored, and gives the bytes that remain. */
  async rest(): Promise<Uint8Array> {
    await this.#spilling;
    return this.#isBorrowed ? this.#buffer.view() : this.#buffer.take();
  }

  /** Gives back what it has borrowed. Never rejects. */
  async free(): Promise<void> {
    await this.#spilling?.catch(ignore);
    if (this.#isBorrowed) blocks.giveBack(this.#buffer.view());
    this.#isBorrowed = false;
    this.#buffer = new GrowingBuffer();
  }

  #borrow(): void {
    const outgrown = this.#buffer.view().buffer;
    this.#buffer.moveTo(blocks.borrow());
    this.#isBorrowed = true;
    outgrown.transfer?.(0);
  }

  async #spillBlock(): Promise<void> {
    await this.#spilling;
    const [block, isBorrowed] = [this.#buffer.take(), this.#isBorrowed];
    this.#isBorrowed = false;
    this.#spilling = this.#sink.spill(block)
      .finally(() => isBorrowed && blocks.giveBack(block));
    this.#spilling.catch(ignore);
  }
}
