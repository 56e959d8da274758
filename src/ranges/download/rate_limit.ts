import { delay } from "../../internal/std.ts";

/** A pause earns no more credit than this, so no burst follows it. */
const CREDIT_MS = 50;
const BINDING_MS = 500;

/** Keeps all connections of a download, together, to a rate. */
export class RateLimit {
  /** Bytes to take at once, so that the flow stays even. */
  readonly stepBytes: number;
  #bytesPerMs: number;
  #freeAt = performance.now();
  #waitedAt = this.#freeAt;

  constructor(bytesPerSecond: number) {
    this.#bytesPerMs = bytesPerSecond / 1000;
    this.stepBytes = Math.ceil(bytesPerSecond / 25);
  }

  /** Whether this limit is what holds the download back, so that more connections would not help. */
  get isBinding(): boolean {
    return performance.now() - this.#waitedAt < BINDING_MS;
  }

  /** Waits until `bytes` more may pass. */
  async take(bytes: number, signal?: AbortSignal): Promise<void> {
    const now = performance.now();
    this.#freeAt = Math.max(this.#freeAt, now - CREDIT_MS) +
      bytes / this.#bytesPerMs;
    if (this.#freeAt <= now) return;
    this.#waitedAt = this.#freeAt;
    await delay(this.#freeAt - now, { signal });
  }
}
