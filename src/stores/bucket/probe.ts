// Finds out whether a bucket can be trusted, and what time it is there.
import { ignore } from "../../internal/errors.ts";
import type { BucketBodies, BucketObject } from "../bodies/contract.ts";
import { randomName } from "./records.ts";

/** How long the result of a probe is used. */
const VALID_MS = 600_000;

/** A bucket's times may be whole seconds, so a smaller difference of clocks cannot be measured. */
export const CLOCK_TOLERANCE_MS = 2000;

/** Gives the first object whose name starts with `prefix`. */
export async function firstObject(
  bodies: BucketBodies,
  prefix: string,
): Promise<BucketObject | undefined> {
  for await (const object of bodies.list(prefix)) return object;
}

/** Tests a bucket with an object of its own, and keeps the result for a while. */
export class Probe {
  #bodies: BucketBodies;
  #folder: string;
  #probedAt = -Infinity;
  /** How far the bucket's clock is ahead of this one. */
  clockOffset = 0;
  #flaw: string | undefined;

  constructor(bodies: BucketBodies, folder: string) {
    this.#bodies = bodies;
    this.#folder = folder;
  }

  /** The time by the bucket's clock, as far as that is known. */
  now(): number {
    return Date.now() + this.clockOffset;
  }

  /** Sets the clock, and throws if the bucket is unfit. */
  async check(): Promise<void> {
    // Calls share the result but not the promise, because on workerd a promise dies with its call.
    if (Math.abs(Date.now() - this.#probedAt) > VALID_MS) {
      const name = this.#folder + randomName();
      try {
        this.#flaw = await this.#findFlaw(name);
        this.#probedAt = Date.now();
      } finally {
        await this.#bodies.delete(name).catch(ignore);
      }
    }
    if (this.#flaw) {
      throw new Error(`BucketStore cannot use this bucket: ${this.#flaw}`);
    }
  }

  async #findFlaw(name: string): Promise<string | undefined> {
    const before = Date.now();
    await this.#create(name);
    const after = Date.now();
    if (await this.#create(name)) {
      return "it ignores the condition on a put (If-None-Match: *), so a handler could run twice";
    }
    const listed = await firstObject(this.#bodies, name);
    if (!listed) return "it does not list an object as soon as that is stored";
    const { storedAt } = listed;
    const offset = storedAt - Math.min(Math.max(storedAt, before), after);
    this.clockOffset = Math.abs(offset) < CLOCK_TOLERANCE_MS ? 0 : offset;
  }

  async #create(name: string): Promise<boolean> {
    try {
      return await this.#bodies.create(
        name,
        new TextEncoder().encode(randomName()),
      );
    } catch (cause) {
      const reason = cause instanceof Error ? cause.message : cause;
      throw new Error(
        `BucketStore needs a put with a condition (If-None-Match: *), and that failed: ${reason}`,
        { cause },
      );
    }
  }
}
