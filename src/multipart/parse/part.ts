import { concat } from "../../internal/std.ts";
import {
  type ContentRange,
  parseContentRange,
} from "../headers/content_range.ts";
import { decodeText } from "../headers/charset.ts";
import { framingOf } from "../headers/content_type.ts";
import {
  dispositionName,
  fileNameOf,
  plainFormName,
} from "../headers/disposition.ts";
import { parseError } from "../error.ts";
import { dispositionOf } from "./charset_field.ts";
import { headerFinder, toHeaders } from "../headers/header_block.ts";
import type { Parameterized } from "../headers/parameters.ts";
import { PartReader, PendingPart } from "./reader.ts";

const findContentType = headerFinder("content-type");
const findContentRange = headerFinder("content-range");

/**
 * One part of a multipart body, as `parseMultipart` and `MultipartStream` give
 * it. Its body can be read once, and only before the next part is asked for.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { parseMultipart } from "@piecewise/http";
 *
 * const form = new FormData();
 * form.set("save", new File(['{"level":3}'], "zoë.json"));
 * for await (const part of parseMultipart(new Response(form))) {
 *   assertEquals([part.name, part.filename], ["save", "zoë.json"]);
 *   assertEquals(await part.json(), { level: 3 });
 * }
 * ```
 */
export class MultipartPart {
  #pending: PendingPart;
  #used = false;
  // These cost more than parsing a small part, so they are made when asked for.
  #headers: Headers | undefined;
  #disposition: Parameterized | undefined;
  #body: ReadableStream<Uint8Array> | undefined;

  /** Parts are made by the readers. `encodeMultipart` takes plain objects. */
  constructor(pending: unknown) {
    if (!(pending instanceof PendingPart)) {
      throw new TypeError("Illegal constructor");
    }
    this.#pending = pending;
  }

  /** The headers. As in `fetch`, each character of a value stands for one byte. */
  get headers(): Headers {
    return this.#headers ??= toHeaders(this.#pending.header);
  }

  /** The name of the form field. */
  get name(): string | undefined {
    const plain = !this.#nameCharset() && plainFormName(this.#pending.header);
    return plain ||
      dispositionName(this.#readDisposition(), "name");
  }

  /** The file name as the sender meant it. It is not safe to use as a path. */
  get filename(): string | undefined {
    const { header, reader } = this.#pending;
    const type = reader.isForm ? undefined : findContentType(header);
    return fileNameOf(this.#readDisposition(), type);
  }

  /** The part's byte range. Throws a `MultipartError` if it is invalid. */
  get contentRange(): ContentRange | undefined {
    const { header, offset } = this.#pending;
    const value = findContentRange(header);
    return value === undefined ? undefined : parseContentRange(
      value,
      (problem) => parseError("invalid_content_range", problem, offset),
    );
  }

  /** The body. Input is read only as fast as this is. Cancelling skips the part. */
  get body(): ReadableStream<Uint8Array> {
    const pending = this.#pending;
    let started = false;
    return this.#body ??= new ReadableStream({
      pull: async (controller) => {
        if (!started) this.#use();
        started = true;
        for (const chunk of await pending.take()) controller.enqueue(chunk);
        if (
          pending.whole && pending.chunks.length === 0 && !pending.discarded
        ) {
          controller.close();
        }
      },
      cancel: () => pending.discard(),
    }, { highWaterMark: 0 });
  }

  /** Reads the whole body. */
  async bytes(): Promise<Uint8Array<ArrayBuffer>> {
    const pending = this.#pending;
    this.#use();
    if (pending.whole && pending.chunks.length === 1) {
      return pending.chunks.pop()!.slice();
    }
    return concat(await pending.collect());
  }

  /** Reads the whole body as text, by its charset, its form's, or the default. */
  async text(): Promise<string> {
    const { header, charset, reader } = this.#pending;
    // A browser sends a file as it is, whatever the charset of its form.
    const declared = charset && this.filename === undefined
      ? charset
      : undefined;
    return decodeText(
      await this.bytes(),
      findContentType(header),
      declared ?? reader.limits.charset,
    );
  }

  /** Reads the whole body as JSON. */
  async json(): Promise<unknown> {
    return JSON.parse(await this.text());
  }

  /** Reads a part that is itself multipart, with the same options. */
  parts(): AsyncIterableIterator<MultipartPart> {
    return new PartIterator(() => {
      const { header, reader: { limits, depth } } = this.#pending;
      const framing = framingOf(findContentType(header), limits.strict);
      framing.charset ??= this.#pending.charset;
      return new PartReader(this.body.getReader(), framing, limits, depth + 1);
    });
  }

  #use(): void {
    if (this.#used) {
      throw new TypeError("Cannot read the part's body: it was read already");
    }
    this.#used = true;
  }

  #nameCharset(): string | undefined {
    return this.#pending.charset ?? this.#pending.reader.limits.charset;
  }

  #readDisposition(): Parameterized {
    return this.#disposition ??= dispositionOf(
      this.#pending.header,
      this.#nameCharset(),
    );
  }
}

/**
 * Gives a reader's parts. An async generator would cost more for each part, and
 * could not be cancelled while it waits for input.
 */
export class PartIterator implements AsyncIterableIterator<MultipartPart> {
  #open: () => PartReader;
  #reader: PartReader | undefined;

  /** `open` runs on first use, so that its errors reach the loop. */
  constructor(open: () => PartReader) {
    this.#open = open;
  }

  /** Moves on to the next part. */
  async next(): Promise<IteratorResult<MultipartPart, undefined>> {
    const reader = this.#reader ??= this.#open();
    const pending = reader.shift() ?? await reader.next();
    return pending
      ? { done: false, value: new MultipartPart(pending) }
      : { done: true, value: undefined };
  }

  /** Stops, and cancels the source. */
  async return(reason?: unknown): Promise<IteratorReturnResult<undefined>> {
    try {
      await (this.#reader ??= this.#open()).cancel(reason);
    } catch {
      // What cannot be opened has nothing to cancel.
    }
    return { done: true, value: undefined };
  }

  /** Itself. */
  [Symbol.asyncIterator](): this {
    return this;
  }
}
