// Checks, for `strict`, what follows the closing delimiter.
import { CR, isBlank, LF } from "./delimiter.ts";
import type { Faults } from "./faults.ts";

/** The end of one body: some padding, a line end, and nothing more. */
export class Epilogue {
  #faults: Faults;
  #state: "closing line" | "ended" | "reported" = "closing line";

  constructor(faults: Faults) {
    this.#faults = faults;
  }

  /** Whether the closing delimiter still lacks its line end. */
  get isOpen(): boolean {
    return this.#state === "closing line";
  }

  /** A step of the machine. `base` is the offset of index 0. */
  read(bytes: Uint8Array, at: number, base: number): number {
    if (this.#state === "reported") return bytes.length;
    if (this.isOpen) {
      if (isBlank(bytes[at])) return at + 1;
      const feed = bytes[at] === CR ? at + 1 : at;
      if (feed === bytes.length) return ~at;
      if (bytes[feed] === LF) {
        if (feed === at) this.#faults.bareFeed(base + at);
        this.#state = "ended";
        return feed + 1;
      }
    }
    const problem = "an epilogue follows the closing delimiter";
    this.#faults.defect("epilogue", problem, base + at);
    this.#state = "reported";
    return bytes.length;
  }
}
