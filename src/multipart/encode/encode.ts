import { show } from "../../internal/check_option.ts";
import { ignore } from "../../internal/errors.ts";
import { concat } from "../../internal/std.ts";
import { BoundaryGuard, randomBoundary } from "./boundary.ts";
import { fromByteString } from "../../internal/byte_string.ts";
import {
  type MultipartPartInit,
  partsOfForm,
  type PreparedPart,
  preparePart,
} from "./encode_part.ts";
import { formatExtended } from "../headers/extended_value.ts";
import { resolveFraming } from "../parse/options.ts";
import { formatParameter } from "../headers/parameters.ts";

/** Options for {@linkcode encodeMultipart}. */
export interface EncodeMultipartOptions {
  /**
   * What follows `multipart/` in the type. Forms need `"form-data"`, which is
   * the default for a `FormData`.
   * @default {"mixed"}
   */
  subtype?: string;
  /** A boundary of your own, in place of a random one. No part may contain it. */
  boundary?: string;
  /** More parameters of the Content-Type, such as `type` and `start`, unquoted. */
  parameters?: Record<string, string | undefined>;
}

/** A multipart body, and the values for its headers. */
export interface EncodedMultipart {
  /** The Content-Type, with the boundary. */
  contentType: string;
  /** The exact length, unless the parts are async or a stream has no `size`. */
  contentLength: number | undefined;
  /** The bytes. Cancelling it cancels the parts' streams. */
  body: ReadableStream<Uint8Array>;
}

/** Up to this size, a part goes out in one chunk with its header and delimiter. */
const SMALL_BODY = 16_384;

/**
 * Writes parts as a multipart body, reading each only when its turn comes.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { encodeMultipart } from "@piecewise/http";
 *
 * const { contentType, body } = encodeMultipart([
 *   { name: "title", body: "Hello" },
 *   { name: "file", filename: "a.txt", body: new Blob(["text"]).stream() },
 * ], { subtype: "form-data" });
 *
 * const headers = { "content-type": contentType };
 * const form = await new Response(body, { headers }).formData();
 * assertEquals(form.get("title"), "Hello");
 * ```
 *
 * @param parts The parts, or a form. An iterable is listed and checked at once;
 * an async iterable is pulled part by part, and may be endless.
 * @param options The subtype, boundary and other parameters.
 * @throws {TypeError} If something cannot be a part, or a header or parameter
 * has a bad name or a line break.
 */
export function encodeMultipart(
  parts:
    | Iterable<MultipartPartInit>
    | AsyncIterable<MultipartPartInit>
    | FormData,
  options: EncodeMultipartOptions = {},
): EncodedMultipart {
  checkParts(parts);
  const { boundary, subtype } = resolveFraming({
    boundary: options.boundary ?? randomBoundary(),
    subtype: options.subtype ?? (isForm(parts) ? "form-data" : "mixed"),
  }, true);
  const contentType = `multipart/${subtype}` +
    formatParameter("boundary", boundary) +
    formatParameters(options.parameters ?? {});
  // Byte ranges are read by their length, so they may contain the boundary.
  const guarded = options.boundary !== undefined && subtype !== "byteranges";
  const writer = new BodyWriter(
    boundary,
    guarded,
    isForm(parts) ? partsOfForm(parts) : parts,
  );
  return {
    contentType,
    contentLength: writer.measure(),
    body: new ReadableStream(writer, { highWaterMark: 0 }),
  };
}

/** By its tag, so that a library's own FormData counts too. */
function isForm(parts: object): parts is FormData {
  return Object.prototype.toString.call(parts) === "[object FormData]" &&
    Symbol.iterator in parts;
}

/** `Array.from` would take any other object for an empty list. */
function checkParts(parts: unknown): void {
  const signs = [Symbol.iterator, Symbol.asyncIterator, "length"];
  if (parts && typeof parts === "object" && signs.some((key) => key in parts)) {
    return;
  }
  throw new TypeError(
    `The parts must be an iterable or a FormData: got ${show(parts)}`,
  );
}

function formatParameters(parameters: object): string {
  const refuse = (problem: string): TypeError =>
    new TypeError(`Option parameters ${problem}`);
  if (typeof parameters !== "object" || Symbol.iterator in parameters) {
    throw refuse(`must be a plain object: got ${show(parameters)}`);
  }
  const seen = new Set<string>();
  let text = "";
  for (const [name, value] of Object.entries(parameters)) {
    if (value === undefined) continue;
    const key = name.toLowerCase();
    if (key === "boundary") throw refuse("has a boundary: use option boundary");
    if (!/^[\w.+-]+$/.test(name) || seen.has(key)) {
      throw refuse(`has an invalid or repeated name: ${show(name)}`);
    }
    if (typeof value !== "string" || /[\r\n\0]/.test(value)) {
      throw refuse(`needs one line of text for ${name}: got ${show(value)}`);
    }
    seen.add(key);
    text += /^[ -~]*$/.test(value)
      ? formatParameter(name, value)
      : formatExtended(name, value);
  }
  return text;
}

class BodyWriter implements UnderlyingDefaultSource<Uint8Array> {
  #boundary: string;
  #delimiter: Uint8Array;
  #guarded: boolean;
  #listed: PreparedPart[] = [];
  #pulled: AsyncIterator<MultipartPartInit> | undefined;
  #chunks = this.#writeAll();
  #reader: ReadableStreamDefaultReader<Uint8Array> | undefined;
  #cancelled = false;

  constructor(
    boundary: string,
    guarded: boolean,
    parts: Iterable<MultipartPartInit> | AsyncIterable<MultipartPartInit>,
  ) {
    this.#boundary = boundary;
    this.#delimiter = fromByteString(`\r\n--${boundary}`);
    this.#guarded = guarded;
    if (Symbol.asyncIterator in parts) {
      this.#pulled = parts[Symbol.asyncIterator]();
    } else this.#listed = Array.from(parts, preparePart);
  }

  measure(): number | undefined {
    if (this.#pulled) return undefined;
    // The first delimiter lacks a line end, and the last has `--` and one more.
    let length = this.#delimiter.length + 2;
    for (const { header, size } of this.#listed) {
      if (size === undefined) return undefined;
      length += 2 + header.length + size + this.#delimiter.length;
    }
    return length;
  }

  async pull(controller: ReadableStreamDefaultController): Promise<void> {
    try {
      const { value } = await this.#chunks.next();
      if (this.#cancelled) return;
      if (value) controller.enqueue(value);
      else controller.close();
    } catch (error) {
      await this.cancel(error);
      throw error;
    }
  }

  async cancel(reason: unknown): Promise<void> {
    this.#cancelled = true;
    // Not awaited: a generator that waits for its next part returns only then.
    this.#pulled?.return?.()?.catch(ignore);
    const waiting = this.#listed.map(({ body }) => body)
      .filter((body) => body instanceof ReadableStream);
    await Promise.allSettled(
      [this.#reader, ...waiting].map((source) => source?.cancel(reason)),
    );
  }

  async *#writeAll(): AsyncGenerator<Uint8Array, void> {
    // No line end comes before the first delimiter: Azure would reject it.
    let opening = `--${this.#boundary}`;
    for (let index = 0;; index++) {
      const part = this.#listed[index] ?? await this.#pullPart();
      if (!part) break;
      yield* this.#writePart(part, `${opening}\r\n`, index + 1);
      opening = "";
    }
    yield fromByteString(`${opening}--\r\n`);
  }

  async #pullPart(): Promise<PreparedPart | undefined> {
    const next = await this.#pulled?.next();
    if (!next || next.done) return undefined;
    const part = preparePart(next.value);
    if (this.#cancelled && part.body instanceof ReadableStream) {
      await part.body.cancel();
    }
    return part;
  }

  /** The delimiter goes with the part before it, so that no receiver waits. */
  async *#writePart(
    { header, body, size }: PreparedPart,
    opening: string,
    number: number,
  ): AsyncGenerator<Uint8Array, void> {
    const head = fromByteString(opening + header);
    const subject = `Cannot encode multipart body: part ${number}`;
    const guard = this.#guarded
      ? new BoundaryGuard(this.#boundary, subject)
      : undefined;
    if (body instanceof Uint8Array) {
      guard?.write(body);
      guard?.end();
      const pieces = [head, body, this.#delimiter.slice()];
      yield* body.length > SMALL_BODY ? pieces : [concat(pieces)];
      return;
    }
    this.#reader = (body instanceof Blob ? body.stream() : body).getReader();
    yield head;
    let length = 0;
    while (true) {
      const { done, value } = await this.#reader.read();
      if (!done && !(value instanceof Uint8Array)) {
        throw new TypeError(`${subject} is not a stream of Uint8Array`);
      }
      length += value?.length ?? 0;
      if (size !== undefined && (done ? length < size : length > size)) {
        const how = done ? "shorter" : "longer";
        throw new TypeError(`${subject} is ${how} than its size of ${size}`);
      }
      if (done) break;
      guard?.write(value);
      yield value;
    }
    guard?.end();
    yield this.#delimiter.slice();
  }
}
