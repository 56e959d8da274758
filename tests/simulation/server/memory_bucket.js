import { currentCall } from "../process.js";

/**
 * A `BucketBodies` in memory. Each call goes through `perform(name, act)`,
 * which may delay it or fail it.
 */
export class MemoryBucket {
  /** Each object has its `bytes`, `storedAt`, and the `call` that stored it. */
  objects = new Map();
  #perform;

  constructor(perform) {
    this.#perform = perform;
  }

  /** The calls whose objects are still there. */
  get writers() {
    return new Set(
      [...this.objects.values()].flatMap(({ call }) => call ?? []),
    );
  }

  put(name, bytes) {
    return this.#perform("put", () => this.#store(name, bytes));
  }

  create(name, bytes) {
    return this.#perform("create", () => {
      if (this.objects.has(name)) return false;
      this.#store(name, bytes);
      return true;
    });
  }

  get(name, range) {
    return this.#perform(
      "get",
      () => this.objects.get(name)?.bytes.slice(range?.start, range?.end),
    );
  }

  delete(name) {
    return this.#perform("delete", () => void this.objects.delete(name));
  }

  async *list(prefix) {
    yield* await this.#perform("list", () => {
      const names = [...this.objects.keys()]
        .filter((name) => name.startsWith(prefix));
      return names.sort().map((name) => {
        const { bytes, storedAt } = this.objects.get(name);
        return { name, size: bytes.length, storedAt };
      });
    });
  }

  #store(name, given) {
    const bytes = new Uint8Array(given);
    this.objects.set(name, {
      bytes,
      storedAt: Date.now(),
      call: currentCall(),
    });
  }
}
