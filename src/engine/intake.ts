// One packet on its way into the store. Each chunk is counted against the limits before it is kept.
import { ignore } from "../internal/errors.ts";
import { type Capacity, endIfOverCapacity } from "./capacity.ts";
import { SplitError } from "./error.ts";
import type {
  SplitAdmission,
  SplitCommitment,
  SplitPacket,
} from "../stores/contract.ts";
import type { Fingerprint } from "./fingerprint.ts";
import { BLOCK_BYTES } from "../internal/blocks.ts";
import type { Context } from "./options.ts";
import { PacketBuffer } from "./packet_buffer.ts";
import { refuse } from "./refusals.ts";

/** Admit it, push its chunks, and commit it. After a failure past `admit`, abandon it. */
export class Intake {
  /** The name by which the store knows this intake. */
  readonly name: string = crypto.randomUUID();
  /** Bytes pushed so far. */
  length = 0;
  #context: Context;
  #capacity: Capacity;
  #expected: number;
  #fingerprint: Fingerprint | undefined;
  #packet: SplitPacket | undefined;
  #reserved = 0;
  #buffer: PacketBuffer;

  /** An `expected` length saves copies and steps. A `fingerprint` of the bytes becomes the packet's tag. */
  constructor(
    context: Context,
    capacity: Capacity,
    expected = 0,
    fingerprint?: Fingerprint,
  ) {
    this.#context = context;
    this.#capacity = capacity;
    this.#expected = expected;
    this.#fingerprint = fingerprint;
    const { store, caller } = context;
    this.#buffer = new PacketBuffer({
      store,
      expected,
      needsBlocks: fingerprint !== undefined,
      spill: async (part) => {
        await fingerprint?.add(part);
        await store.spill!(caller, this.name, part);
      },
    });
  }

  /** Asks the store to take the packet. */
  async admit(packet: SplitPacket): Promise<SplitAdmission> {
    const { store, caller } = this.#context;
    this.#packet = packet;
    try {
      const admission = await store.admit(caller, this.name, packet);
      await this.#checkRoom(admission, 0);
      return admission;
    } catch (error) {
      // A step that seems to fail may have taken effect.
      await this.abandon(error);
      throw error;
    }
  }

  /** Counts `bytes` more against the limits, or throws the refusal. */
  async reserve(bytes: number): Promise<void> {
    const { store, caller } = this.#context;
    // The store ends a request that passes `maxRequestBytes`, which is what one
    // that outgrows the store needs too.
    const { bytes: maxRequestBytes } = this.#capacity;
    const isCapped = maxRequestBytes < caller.limits.maxRequestBytes;
    const capped = isCapped
      ? { ...caller, limits: { ...caller.limits, maxRequestBytes } }
      : caller;
    const outcome = await store.reserve(capped, this.name, bytes);
    if (outcome === "maxRequestBytes" && isCapped) {
      throw this.#capacity.refusal();
    }
    await this.#checkRoom(outcome, this.#reserved + bytes);
    if (outcome !== "reserved") throw refuse(outcome, caller.limits);
    this.#reserved += bytes;
  }

  /** Adds a chunk. Await each before giving another. */
  async push(chunk: Uint8Array): Promise<void> {
    const lacking = this.length + chunk.length - this.#reserved;
    if (lacking > 0) {
      // Reserving ahead, at most as much again as has come, saves trips to the store.
      const unreserved = this.#expected - this.#reserved - lacking;
      const ahead = Math.min(this.#reserved, unreserved, BLOCK_BYTES);
      await this.reserve(lacking + Math.max(ahead, 0));
    }
    this.length += chunk.length;
    await this.#buffer.push(chunk);
  }

  /** Ends the intake, and makes the packet part of its request. */
  async commit(tag?: string): Promise<SplitCommitment> {
    const { store, caller } = this.#context;
    const rest = await this.#buffer.rest();
    if (this.#fingerprint) {
      tag = await (await this.#fingerprint.add(rest)).finish();
    }
    const commitment = await store.commit(caller, this.name, rest, tag);
    await this.#buffer.free();
    return commitment;
  }

  /** Frees what it holds, after `error`. Never rejects. */
  async abandon(error?: unknown): Promise<void> {
    await this.#buffer.free();
    await abandon(this.name, error, this.#context);
  }

  async #checkRoom(outcome: string, length: number): Promise<void> {
    if (outcome !== "maxStoredBytes" && outcome !== "maxOwnerBytes") return;
    await endIfOverCapacity(this.#packet!, length, this.#context);
  }
}

async function abandon(
  intake: string,
  error: unknown,
  { store, caller }: Context,
): Promise<void> {
  const abandoned = store.abandon(caller, intake).catch(ignore);
  // If the store has just failed, the client is not made to wait for it again.
  if (error === undefined || error instanceof SplitError) await abandoned;
}

/** Completes a request whose count was open, if all its packets are there. */
export async function seal(
  { requestId, count }: { requestId: number; count: number },
  context: Context,
): Promise<SplitCommitment> {
  const { store, caller } = context;
  const intake = crypto.randomUUID();
  try {
    return await store.seal!(caller, intake, { requestId, count });
  } catch (error) {
    await abandon(intake, error, context);
    throw error;
  }
}
