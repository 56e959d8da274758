// Redis answers in order, so a lease renewal waits for every packet sent before
// it. Packets therefore queue here, where small steps can pass them.

const SMALLEST = 512 * 1024;
const LARGEST = 16 * 1024 * 1024;

/** Bounds the bytes in flight to what the network carries in a given time. */
export class SendWindow {
  #targetMs: number;
  #size = SMALLEST;
  #inFlight = 0;
  #queue = new Set<{ bytes: number; start(): void }>();

  /** The window grows while replies come within `targetMs`, and shrinks otherwise. */
  constructor(targetMs: number) {
    this.#targetMs = targetMs;
  }

  /** Calls `send` when the window has room, or at once if `bytes` is 0. */
  async run<T>(bytes: number, send: () => Promise<T>): Promise<T> {
    if (bytes === 0) return await send();
    await new Promise<void>((start) => {
      this.#queue.add({ bytes, start });
      this.#advance();
    });
    const sentAt = performance.now();
    try {
      const result = await send();
      this.#resize(bytes, performance.now() - sentAt);
      return result;
    } finally {
      this.#inFlight -= bytes;
      this.#advance();
    }
  }

  /** Forgets what has not been sent. Those calls of `run` never settle. */
  clear(): void {
    this.#queue.clear();
    this.#size = SMALLEST;
  }

  #resize(bytes: number, tookMs: number): void {
    if (tookMs > this.#targetMs) {
      this.#size = Math.max(this.#size / 2, SMALLEST);
    } else if (this.#queue.size > 0) {
      this.#size = Math.min(this.#size + bytes, LARGEST);
    }
  }

  #advance(): void {
    for (const next of this.#queue) {
      if (this.#inFlight >= this.#size) return;
      this.#queue.delete(next);
      this.#inFlight += next.bytes;
      next.start();
    }
  }
}
