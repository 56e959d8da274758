// Turns the machine's pushes into pulls. Input is read only when someone waits.
import { ignore } from "../../internal/errors.ts";
import { GrowingBuffer } from "../../internal/growing_buffer.ts";
import { MultipartError } from "../error.ts";
import { CharsetWatcher } from "./charset_field.ts";
import { readHeaderBlock } from "../headers/header_block.ts";
import { Machine } from "./machine.ts";
import type { Framing, Limits } from "./options.ts";

/** Where a reader gets its input. A stream's reader is one. */
export interface ChunkSource {
  read(): Promise<{ value?: Uint8Array; done: boolean }>;
  cancel(reason?: unknown): Promise<void>;
}

/** Sees each part and piece before it is kept, and may throw to stop the reader. */
export interface PartFilter {
  header(part: PendingPart): void;
  /** Gives the bytes to keep in place of `chunk`. */
  body(chunk: Uint8Array, final: boolean): Uint8Array;
}

/** A part's header, and as much of its body as is parsed and unread. */
export class PendingPart {
  /** Parsed and unread pieces of the body, none of them empty. */
  chunks: Uint8Array[] = [];
  /** Whether the delimiter after the body has been seen. */
  whole = false;
  /** Whether the consumer has moved on, so that further pieces are dropped. */
  discarded = false;
  /** Whether the body is being read into memory, which moving on does not stop. */
  collecting = false;
  readonly reader: PartReader;
  header: string;
  readonly offset: number;
  /** The charset that the body had declared before this part. */
  readonly charset: string | undefined;

  /** `header` is a checked block that starts at `offset`. */
  constructor(reader: PartReader, header: string, offset: number) {
    this.reader = reader;
    this.header = header;
    this.offset = offset;
    this.charset = reader.charset;
  }

  /** Gives the pieces parsed so far, waiting for some. None means the end. */
  async take(): Promise<Uint8Array[]> {
    while (true) {
      this.#checkKept();
      if (this.whole || this.chunks.length > 0) return this.chunks.splice(0);
      await this.reader.advance();
    }
  }

  /** Reads the rest of the body into memory. */
  async collect(): Promise<Uint8Array[]> {
    this.collecting = true;
    const pieces: Uint8Array[] = [];
    const small = new GrowingBuffer();
    while (true) {
      this.#checkKept();
      for (const chunk of this.chunks.splice(0)) {
        // Kept as they are, tiny chunks would cost far more than their bytes.
        if (chunk.length < 4096) small.push(chunk);
        else if (small.length > 0) pieces.push(small.take(), chunk);
        else pieces.push(chunk);
      }
      if (this.whole) break;
      await this.reader.advance();
    }
    if (small.length > 0) pieces.push(small.view());
    return pieces;
  }

  /** Drops the rest of the body. */
  discard(): void {
    this.discarded = true;
    this.chunks.length = 0;
  }

  #checkKept(): void {
    if (!this.discarded) return;
    throw new TypeError(
      "Cannot read the part's body: it was discarded when the reader " +
        "moved on. Read each part before asking for the next",
    );
  }
}

/** Reads the parts of one multipart body from a source. */
export class PartReader {
  readonly limits: Limits;
  readonly depth: number;
  readonly isForm: boolean;
  #source: ChunkSource;
  #machine: Machine;
  #charsets: CharsetWatcher;
  #queue: PendingPart[] = [];
  #queueStart = 0;
  #current: PendingPart | undefined;
  #ended = false;
  #failure: { error: unknown } | undefined;
  #advancing: Promise<void> | undefined;

  /** `depth` is 1 for a body that is not nested. */
  constructor(
    source: ChunkSource,
    framing: Framing,
    limits: Limits,
    depth = 1,
    filter?: PartFilter,
  ) {
    if (depth > limits.maxDepth) throw tooDeep(limits);
    this.limits = limits;
    this.depth = depth;
    this.isForm = framing.subtype?.toLowerCase() === "form-data";
    this.#source = source;
    const charsets = this.#charsets = new CharsetWatcher(framing);
    let newest: PendingPart;
    this.#machine = new Machine(framing, limits, {
      header: (bytes, offset) => {
        const header = readHeaderBlock(bytes, offset, limits.onDefect);
        newest = new PendingPart(this, header, offset);
        charsets.header(newest.header);
        filter?.header(newest);
        this.#queue.push(newest);
      },
      body: (chunk, final) => {
        if (filter) chunk = filter.body(chunk, final);
        charsets.body(chunk, final);
        if (chunk.length > 0 && !newest.discarded) newest.chunks.push(chunk);
        newest.whole = final;
      },
    });
  }

  /** The charset that the body has declared so far. */
  get charset(): string | undefined {
    return this.#charsets.charset;
  }

  /** Moves on from the current part, and gives the next if it is parsed already. */
  shift(): PendingPart | undefined {
    this.#leaveCurrent();
    if (this.#queueStart < this.#queue.length) {
      return this.#current = this.#queue[this.#queueStart++];
    }
    this.#queue.length = this.#queueStart = 0;
  }

  /** Moves on, and gives the next part, or nothing after the last. */
  async next(): Promise<PendingPart | undefined> {
    while (true) {
      const part = this.shift();
      if (part || this.#ended) return part;
      await this.advance();
    }
  }

  /**
   * Parses one more chunk. A fault in it is thrown by the call after, so that
   * all that came before the fault is read first.
   */
  advance(): Promise<void> {
    if (this.#failure) return Promise.reject(this.#failure.error);
    return this.#advancing ??= this.#parseChunk();
  }

  /** Stops reading, and cancels the source. Never rejects. */
  async cancel(reason?: unknown): Promise<void> {
    this.#leaveCurrent();
    this.#queue.length = this.#queueStart = 0;
    const error = new TypeError(
      "Cannot read the part: its reader was cancelled",
    );
    this.#failure ??= { error };
    this.#ended = true;
    await this.#source.cancel(reason).catch(ignore);
  }

  #leaveCurrent(): void {
    if (this.#current && !this.#current.collecting) this.#current.discard();
    this.#current = undefined;
  }

  async #parseChunk(): Promise<void> {
    try {
      const { done, value } = await this.#source.read();
      if (this.#ended) return;
      if (value instanceof Uint8Array) return this.#machine.write(value);
      if (!done) throw new TypeError("The body must be a stream of Uint8Array");
      this.#machine.end();
      this.#ended = true;
    } catch (error) {
      this.#failure ??= { error };
      this.#source.cancel(error).catch(ignore);
    } finally {
      this.#advancing = undefined;
    }
  }
}

/** The error for parts that are nested past `maxDepth`. */
export function tooDeep({ maxDepth }: Limits): MultipartError {
  const message = `Cannot read parts nested too deep: maxDepth is ${maxDepth}`;
  return new MultipartError("too_deep", message);
}
