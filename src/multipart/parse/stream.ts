import { framingOf } from "../headers/content_type.ts";
import {
  type MultipartOptions,
  type MultipartStreamOptions,
  resolveFraming,
  resolveLimits,
} from "./options.ts";
import { type MultipartPart, PartIterator } from "./part.ts";
import { PartReader } from "./reader.ts";

/**
 * Reads the parts of a `Request` or `Response` as they arrive. Leaving the loop
 * early cancels the body.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { parseMultipart } from "@piecewise/http";
 *
 * const response = new Response("--b\r\n\r\none\r\n--b\r\n\r\ntwo\r\n--b--", {
 *   headers: { "content-type": "multipart/mixed; boundary=b" },
 * });
 * const texts = [];
 * for await (const part of parseMultipart(response)) {
 *   texts.push(await part.text());
 * }
 * assertEquals(texts, ["one", "two"]);
 * ```
 *
 * @param message Anything with `headers` and a streamed `body`.
 * @param options Strictness and limits.
 * @returns The parts. A fault ends the loop with a `MultipartError`.
 */
export function parseMultipart(
  message: { headers: Headers; body: ReadableStream<Uint8Array> | null },
  options: MultipartOptions = {},
): AsyncIterableIterator<MultipartPart> {
  const limits = resolveLimits(options);
  return new PartIterator(() => {
    const framing = framingOf(
      message.headers.get("content-type"),
      limits.strict,
    );
    if ("bodyUsed" in message && message.bodyUsed) {
      throw new TypeError("Cannot parse multipart body: it was read already");
    }
    const body = message.body ?? new Blob().stream();
    return new PartReader(body.getReader(), framing, limits);
  });
}

/**
 * Turns the bytes of a multipart body into its parts.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { MultipartStream } from "@piecewise/http";
 *
 * const parts = new Blob(["--b\r\nContent-ID: 1\r\n\r\nhello\r\n--b--"])
 *   .stream()
 *   .pipeThrough(new MultipartStream({ boundary: "b" }));
 * for await (const part of parts) {
 *   assertEquals(part.headers.get("content-id"), "1");
 *   assertEquals(await part.text(), "hello");
 * }
 * ```
 */
export class MultipartStream
  extends TransformStream<Uint8Array, MultipartPart> {
  /** Throws a `TypeError` or `RangeError` that names a bad option. */
  constructor(options: MultipartStreamOptions) {
    super();
    const limits = resolveLimits(options ?? {});
    const framing = resolveFraming(options ?? {}, limits.strict);
    // A transformer cannot tell when its reader moves on, nor take input for a
    // body while a part is unread. So the transform passes bytes through, and
    // the parts are pulled from them.
    const bytes = this.readable as ReadableStream<unknown>;
    const source = (bytes as ReadableStream<Uint8Array>).getReader();
    const parts = new PartIterator(() =>
      new PartReader(source, framing, limits)
    );
    const readable = new ReadableStream<MultipartPart>({
      async pull(controller) {
        const { value } = await parts.next();
        if (value) controller.enqueue(value);
        else controller.close();
      },
      cancel: async (reason) => void await parts.return(reason),
    }, { highWaterMark: 0 });
    Object.defineProperty(this, "readable", { value: readable });
  }
}
