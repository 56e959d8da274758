// Cuts an answer into packets. While the answer is UTF-8, each cut is between characters.
import { isUtf8 } from "../internal/bytes.ts";
import { GrowingBuffer } from "../internal/growing_buffer.ts";
import { characterBoundary, LOOKAHEAD } from "../internal/text_cuts.ts";

/** Takes an answer's chunks and gives its packets. */
export class AnswerCutter {
  /** Whether the answer has turned out not to be UTF-8. */
  binary = false;
  #size: number;
  #pending: GrowingBuffer;
  #ownsChunks: boolean;
  #cutAny = false;

  /**
   * Packets hold at most `size` bytes, or one character if that is longer.
   * With `ownsChunks`, nobody else can change a chunk after it was pushed.
   */
  constructor(size: number, ownsChunks: boolean) {
    this.#size = size;
    this.#ownsChunks = ownsChunks;
    this.#pending = new GrowingBuffer(size + LOOKAHEAD);
  }

  /** Adds a chunk, and gives the packets that it fills. */
  *push(chunk: Uint8Array): Generator<Uint8Array> {
    const window = this.#size + LOOKAHEAD;
    // A view saves a copy but keeps its whole buffer alive, so it is used only
    // where packets fill nearly all of that.
    const useViews = this.#ownsChunks && chunk.length >= 8 * window &&
      chunk.length === chunk.buffer.byteLength;
    for (let at = 0; at < chunk.length;) {
      const start = at - this.#pending.length;
      if (useViews && start >= 0 && start + window <= chunk.length) {
        if (start < at) this.#pending.take();
        const packet = this.#cut(chunk.subarray(start, start + window));
        at = start + packet.length;
        yield packet;
        continue;
      }
      this.#pending.push(chunk.subarray(at, at = start + window));
      if (at <= chunk.length) yield this.#cutPending();
    }
  }

  /** Gives the last packets. An empty answer is one empty packet. */
  *finish(): Generator<Uint8Array> {
    while (this.#pending.length > 0 || !this.#cutAny) yield this.#cutPending();
  }

  #cutPending(): Uint8Array {
    const bytes = this.#pending.take();
    const packet = this.#cut(bytes);
    this.#pending.push(bytes.subarray(packet.length));
    return packet;
  }

  #cut(bytes: Uint8Array): Uint8Array {
    this.#cutAny = true;
    const end = Math.min(this.#size, bytes.length);
    if (!this.binary) {
      const text = bytes.subarray(0, characterBoundary(bytes, end));
      if (isUtf8(text)) return text;
      this.binary = true;
    }
    return bytes.subarray(0, end);
  }
}
