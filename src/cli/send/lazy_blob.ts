// A Blob over files. Deno's own, `openAsBlob` included, hold every byte in memory.
import { noteBuffer } from "./garbage.ts";
import type { InputFile } from "./input_file.ts";

/** Bytes in memory, or a whole file. */
export type BlobPiece = Uint8Array | InputFile;

const CHUNK_BYTES = 256 * 1024;

const sizeOf = (piece: BlobPiece): number =>
  piece instanceof Uint8Array ? piece.length : piece.size;

/**
 * A range of several pieces laid end to end. The platform sees an empty Blob, so
 * only these methods can read it.
 */
export class LazyBlob extends Blob {
  #pieces: BlobPiece[];
  #start: number;
  #size: number;

  /** Covers all the pieces, unless given a range. */
  constructor(
    pieces: BlobPiece[],
    start = 0,
    size: number = pieces.reduce((sum, piece) => sum + sizeOf(piece), 0),
  ) {
    super();
    this.#pieces = pieces;
    this.#start = start;
    this.#size = size;
  }

  override get size(): number {
    return this.#size;
  }

  override slice(start = 0, end: number = this.#size): LazyBlob {
    const [from, to] = [start, end].map((at) =>
      at < 0 ? Math.max(this.#size + at, 0) : Math.min(at, this.#size)
    );
    return new LazyBlob(
      this.#pieces,
      this.#start + from,
      Math.max(to - from, 0),
    );
  }

  override async bytes(): Promise<Uint8Array<ArrayBuffer>> {
    noteBuffer(this.#size);
    const bytes = new Uint8Array(this.#size);
    let rest = bytes;
    let skip = this.#start;
    for (const piece of this.#pieces) {
      const length = Math.min(sizeOf(piece) - skip, rest.length);
      if (length > 0) {
        if (piece instanceof Uint8Array) {
          rest.set(piece.subarray(skip, skip + length));
        } else await piece.read(rest.subarray(0, length), skip);
        rest = rest.subarray(length);
      }
      skip = Math.max(skip - sizeOf(piece), 0);
    }
    return bytes;
  }

  override async arrayBuffer(): Promise<ArrayBuffer> {
    return (await this.bytes()).buffer;
  }

  override async text(): Promise<string> {
    return new TextDecoder().decode(await this.bytes());
  }

  override stream(): ReadableStream<Uint8Array<ArrayBuffer>> {
    return ReadableStream.from(this.#chunks());
  }

  async *#chunks(): AsyncGenerator<Uint8Array<ArrayBuffer>> {
    for (let at = 0; at < this.#size; at += CHUNK_BYTES) {
      yield await this.slice(at, at + CHUNK_BYTES).bytes();
    }
  }
}

/** Deno's `fetch` copies bytes that it is given, but streams a Blob. */
export function uncopied(bytes: Uint8Array): Blob {
  return Object.assign(new LazyBlob([bytes]), {
    stream: () => ReadableStream.from([bytes]),
  });
}
