import type { SplitLimits } from "../contract.ts";
import { randomId } from "../conventions.ts";

/** Hands out ids, and finds values by them. */
export class IdTable<T> {
  #values = new Map<number, T>();
  #firstFree = 0;

  /** Gives an id that is free. */
  next(style: SplitLimits["ids"]): number {
    while (this.#values.has(this.#firstFree)) this.#firstFree++;
    let id: number;
    do id = style === "random" ? randomId() : this.#firstFree; while (
      this.#values.has(id)
    );
    return id;
  }

  set(id: number, value: T): void {
    this.#values.set(id, value);
  }

  get(id: number | undefined): T | undefined {
    return id === undefined ? undefined : this.#values.get(id);
  }

  /** Frees `id`, unless it has passed to another value since. */
  delete(id: number | undefined, value: unknown): void {
    if (id === undefined || this.#values.get(id) !== value) return;
    this.#values.delete(id);
    this.#firstFree = Math.min(this.#firstFree, id);
  }
}
