// Undoes a Content-Encoding, a little at a time, on every runtime.
import { ignore } from "./errors.ts";
import { within } from "./time.ts";

/** A compressed format, by the name that `DecompressionStream` has for it. */
export type Format = "gzip" | "deflate" | "deflate-raw" | "brotli";

const FORMATS = new Map<string, Format>([
  ["gzip", "gzip"],
  ["x-gzip", "gzip"],
  ["deflate", "deflate"],
  ["br", "brotli"],
]);

const ON_WORKERD = globalThis.navigator?.userAgent === "Cloudflare-Workers";

const ZLIB_FACTORIES = {
  deflate: "createInflate",
  "deflate-raw": "createInflateRaw",
  brotli: "createBrotliDecompress",
} as const;

// `DecompressionStream` inflates all of a chunk at once: deflate a thousandfold,
// and Brotli a millionfold. So only this much goes in.
const SLICE_SIZE = 2048;
const BROTLI_SLICE_SIZE = 32;

/** The format of a coding, if it is one that can be undone. */
export function formatOf(coding: string): Format | undefined {
  return FORMATS.get(coding);
}

/** Decodes `body`. The result fails if that is damaged or cut short. */
export function decompress(
  body: ReadableStream<Uint8Array>,
  format: Format,
): ReadableStream<Uint8Array> {
  if (format !== "gzip" && !ON_WORKERD) {
    const zlib = globalThis.process?.getBuiltinModule?.("node:zlib");
    if (zlib) return throughZlib(body, zlib[ZLIB_FACTORIES[format]]());
  }
  const size = format === "brotli" ? BROTLI_SLICE_SIZE : SLICE_SIZE;
  const slicer = new TransformStream<Uint8Array, BufferSource>({
    transform(chunk, controller) {
      for (let at = 0; at < chunk.length; at += size) {
        controller.enqueue(chunk.slice(at, at + size));
      }
    },
  });
  const slices = body.pipeThrough(slicer);
  const decoder = new DecompressionStream(format as CompressionFormat);
  return ON_WORKERD ? onDemand(slices, decoder) : slices.pipeThrough(decoder);
}

/** workerd's decoder has no backpressure, so it is fed only while a read waits. */
function onDemand(
  slices: ReadableStream<BufferSource>,
  decoder: DecompressionStream,
): ReadableStream<Uint8Array> {
  const input = slices.getReader();
  const writer = decoder.writable.getWriter();
  const output = decoder.readable.getReader();
  let ended = false;
  return new ReadableStream({
    async pull(controller) {
      const next = output.read();
      const settled = next.catch(ignore).then(() => true);
      try {
        while (!await within(settled, 0) && !ended) {
          const { done, value } = await input.read();
          ended = done;
          await (done ? writer.close() : writer.write(value));
        }
        const { done, value } = await next;
        if (done) controller.close();
        else controller.enqueue(value);
      } catch (error) {
        input.cancel(error).catch(ignore);
        throw error;
      }
    },
    cancel: (reason) => input.cancel(reason),
  });
}

interface ZlibDecoder extends AsyncIterable<Uint8Array> {
  bytesWritten: number;
  write(chunk: Uint8Array, done: () => void): void;
  end(chunk: Uint8Array): void;
  destroy(error?: Error): void;
}

/**
 * Inflates only what is read. Besides, `DecompressionStream` lacks Brotli on
 * Node 20, and on Deno takes deflate that was cut short for whole.
 */
function throughZlib(
  body: ReadableStream<Uint8Array>,
  decoder: ZlibDecoder,
): ReadableStream<Uint8Array> {
  const reader = body.getReader();
  const output = decoder[Symbol.asyncIterator]();
  let fed = 0;
  async function feed(): Promise<void> {
    while (true) {
      const { value } = await reader.read();
      if (!value) break;
      fed += value.length;
      await new Promise<void>((done) => decoder.write(value, done));
    }
    // Deno's Brotli ignores an early end. Only unfinished data takes this byte.
    decoder.end(new Uint8Array(1));
  }
  let feeding: Promise<void> | undefined;
  return new ReadableStream({
    async pull(controller) {
      feeding ??= feed().catch((error) => decoder.destroy(error));
      try {
        const { done, value } = await output.next();
        if (!done) return controller.enqueue(new Uint8Array(value));
        if (decoder.bytesWritten !== fed) {
          throw new TypeError(
            "The compressed data is cut short, or bytes follow it",
          );
        }
        controller.close();
      } catch (error) {
        reader.cancel(error).catch(ignore);
        throw error;
      }
    },
    cancel(reason) {
      decoder.destroy();
      return reader.cancel(reason);
    },
  });
}
