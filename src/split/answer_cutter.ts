// Cuts an answer into packets: between characters while it is UTF-8.
import { concat } from "../std.ts";

/** How far a character can reach past its first byte. */
const LOOKAHEAD = 3;

const decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/** Takes an answer's chunks and gives its packets, each in a buffer of its own. */
export class AnswerCutter {
  /** Whether the answer has turned out not to be UTF-8. */
  binary = false;
  #size: number;
  #chunks: Uint8Array[] = [];
  #length = 0;
  #cutAny = false;

  /** Packets hold at most `size` bytes, or one character if that is longer. */
  constructor(size: number) {
    this.#size = size;
  }

  /** Adds a chunk, and gives the packets that it fills. */
  push(chunk: Uint8Array): Generator<Uint8Array> {
    this.#chunks.push(chunk);
    this.#length += chunk.length;
    return this.#cutWhileOver(this.#size + LOOKAHEAD);
  }

  /** Gives the last packets. An empty answer is one empty packet. */
  *finish(): Generator<Uint8Array> {
    yield* this.#cutWhileOver(0);
    if (!this.#cutAny) yield new Uint8Array();
  }

  *#cutWhileOver(keep: number): Generator<Uint8Array> {
    while (this.#length > keep) {
      // Only the last chunk can be long, so this copies little more than is cut.
      const last = this.#chunks.pop()!;
      const wanted = this.#size + LOOKAHEAD - (this.#length - last.length);
      const used = Math.max(wanted, 0);
      const window = concat([...this.#chunks, last.subarray(0, used)]);
      let end = Math.min(this.#size, window.length);
      if (!this.binary) {
        const boundary = characterBoundary(window, end);
        if (isUtf8(window.subarray(0, boundary))) end = boundary;
        else this.binary = true;
      }
      this.#chunks = [window.subarray(end), last.subarray(used)];
      this.#length -= end;
      this.#cutAny = true;
      yield window.subarray(0, end);
    }
  }
}

/** The last boundary at or before `limit`, or else the first one after it. */
function characterBoundary(bytes: Uint8Array, limit: number): number {
  const continues = (at: number): boolean => (bytes[at] & 0xc0) === 0x80;
  for (let at = limit; at > 0 && at >= limit - LOOKAHEAD; at--) {
    if (!continues(at)) return at;
  }
  while (continues(limit)) limit++;
  return limit;
}

// Twenty times as fast as a decoder, where the runtime has it.
const isUtf8: (bytes: Uint8Array) => boolean =
  globalThis.process?.getBuiltinModule?.("node:buffer").isUtf8 ?? decodes;

function decodes(bytes: Uint8Array): boolean {
  try {
    decoder.decode(bytes);
    return true;
  } catch {
    return false;
  }
}
