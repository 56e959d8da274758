// Puts each byte of a body at its offset, and says which bytes can be trusted.
import { fromByteString } from "../internal/byte_string.ts";
import type { ContentRange } from "../multipart/headers/content_range.ts";
import { MultipartError } from "../multipart/error.ts";
import {
  readHeaderBlock,
  toHeaders,
} from "../multipart/headers/header_block.ts";
import { Machine } from "../multipart/parse/machine.ts";
import { resolveLimits } from "../multipart/parse/options.ts";
import { Scanner } from "../multipart/parse/scan.ts";
import { concat } from "../internal/std.ts";
import { DownloadError } from "./error.ts";
import {
  invalidRange,
  type Layout,
  longerThan,
  readRange,
  shortBody,
} from "./layout.ts";

/** Where the bytes go. Offsets count in the entity. */
interface Destination {
  /** Sees each part of a multipart body before its bytes, and may throw. */
  part(range: ContentRange, headers: Headers): void | Promise<void>;
  /** Deals with at least one of `bytes`, and says with how many. */
  write(offset: number, bytes: Uint8Array): number | Promise<number>;
  /** These bytes were written, and are believed to be right. */
  trust(first: number, last: number): void;
  /** These bytes were written, but may be wrong. */
  distrust(first: number, last: number): void;
}

type ParserEvent = Headers | { chunk: Uint8Array; final: boolean };

const LIMITS = resolveLimits({ maxParts: Infinity });

/** Places one body. Calls must not overlap, and an error ends its use. */
export class BodyPlacer {
  /** The offset of the next byte. */
  offset = 0;
  #destination: Destination;
  #first = 0;
  /** The offset after the current range, if it is known. */
  #end: number | undefined;
  #parser: Machine | undefined;
  #events: ParserEvent[] = [];
  #watch: DelimiterWatch | undefined;

  /** The layout must be one that has a body. */
  constructor(layout: Layout, destination: Destination) {
    this.#destination = destination;
    if (layout.kind === "range") this.#begin(layout);
    else this.#end = layout.total;
    if (layout.kind !== "multipart") return;
    this.#watch = new DelimiterWatch(layout.framing.boundary);
    this.#parser = new Machine(layout.framing, LIMITS, {
      header: (bytes, offset) =>
        this.#events.push(toHeaders(readHeaderBlock(bytes, offset))),
      body: (chunk, final) => this.#events.push({ chunk, final }),
    });
  }

  /** Places the next chunk, which the caller may then reuse. */
  async write(chunk: Uint8Array): Promise<void> {
    const parser = this.#parser;
    if (parser) return await this.#parse(() => parser.write(chunk));
    if (this.offset + chunk.length > (this.#end ?? Infinity)) {
      // The server did not send what it said, so none of it can be believed.
      this.#destination.distrust(this.#first, this.offset - 1);
      throw longerThan(this.#end! - this.#first);
    }
    await this.#place(chunk);
  }

  /** Ends the body, and throws if it is short. */
  async close(): Promise<void> {
    const parser = this.#parser;
    if (parser) return await this.#parse(() => parser.end());
    if (this.offset >= (this.#end ?? 0)) return;
    throw shortBody(this.offset - this.#first, this.#end! - this.#first);
  }

  #begin({ first, last }: ContentRange): void {
    this.offset = this.#first = first;
    this.#end = last + 1;
  }

  async #place(bytes: Uint8Array): Promise<void> {
    const destination = this.#destination;
    const doubtful = this.#watch?.hasSeen(bytes);
    while (bytes.length > 0) {
      const first = this.offset;
      const count = await destination.write(first, bytes);
      this.offset += count;
      bytes = bytes.subarray(count);
      if (doubtful) destination.distrust(this.#first, this.offset - 1);
      else destination.trust(first, this.offset - 1);
    }
  }

  /** Runs the parser, and saves what came before a fault before throwing it. */
  async #parse(step: () => void): Promise<void> {
    let fault: MultipartError | undefined;
    try {
      step();
    } catch (error) {
      if (!(error instanceof MultipartError)) throw error;
      fault = error;
    }
    for (const event of this.#events.splice(0)) await this.#handle(event);
    if (!fault) return;
    if (fault.code.startsWith("truncated")) {
      throw new DownloadError("incomplete", fault.message, { cause: fault });
    }
    if (fault.code === "wrong_part_length") {
      this.#destination.distrust(this.#first, this.offset - 1);
    }
    throw invalidRange(fault.message, fault);
  }

  async #handle(event: ParserEvent): Promise<void> {
    if (event instanceof Headers) {
      const range = readRange(event.get("content-range"));
      await this.#destination.part(range, event);
      this.#begin(range);
      this.#watch!.reset();
      return;
    }
    await this.#place(event.chunk);
    if (event.final) this.#destination.trust(this.#first, this.offset - 1);
  }
}

/**
 * A part that is shorter than its range swallows the delimiter, and the parser
 * learns that only later. So a part that holds the delimiter stays in doubt
 * until its own end proves its length.
 */
class DelimiterWatch {
  #scanner: Scanner;
  #length: number;
  #tail: Uint8Array = new Uint8Array();
  #seen = false;

  constructor(boundary: string) {
    const needle = fromByteString(`\n--${boundary}`);
    this.#scanner = new Scanner(needle);
    this.#length = needle.length;
  }

  reset(): void {
    this.#tail = new Uint8Array();
    this.#seen = false;
  }

  hasSeen(chunk: Uint8Array): boolean {
    if (this.#seen) return true;
    const bytes = this.#tail.length > 0 ? concat([this.#tail, chunk]) : chunk;
    this.#scanner.nextChunk();
    const at = this.#scanner.find(bytes, 0);
    this.#seen = at + this.#length <= bytes.length;
    this.#tail = new Uint8Array(bytes.subarray(at, at + this.#length));
    return this.#seen;
  }
}
