// Undoing Content-Encoding. Packets are cut and counted as decoded bytes.
import { codingOf } from "../../internal/http.ts";
import { concat } from "../../internal/std.ts";

const FORMATS = new Map([
  ["gzip", "gzip"],
  ["x-gzip", "gzip"],
  ["deflate", "deflate"],
  ["br", "brotli"],
]);

/** One chunk can inflate a thousandfold at once, so only this much goes in. */
const SLICE_SIZE = 2048;

/** Whether `coding` is gzip, the one coding that a packet may have. */
export function isGzip(coding: string): boolean {
  return FORMATS.get(coding) === "gzip";
}

/** Decodes `body`, or gives nothing if `coding` is unknown. */
export function decode(
  body: ReadableStream<Uint8Array>,
  coding: string,
): ReadableStream<Uint8Array> | undefined {
  const format = FORMATS.get(coding) as CompressionFormat | undefined;
  if (!format) return undefined;
  const slicer = new TransformStream<Uint8Array, BufferSource>({
    transform(chunk, controller) {
      for (let at = 0; at < chunk.length; at += SLICE_SIZE) {
        controller.enqueue(chunk.slice(at, at + SLICE_SIZE));
      }
    },
  });
  return body.pipeThrough(slicer).pipeThrough(new DecompressionStream(format));
}

/** A handler's answer as `fetch` would read it, with headers that fit. */
export async function decodeAnswer(
  response: Response,
): Promise<{ headers: Headers; body: ReadableStream<Uint8Array> | null }> {
  const coding = codingOf(response.headers);
  // A range of an encoded body cannot be decoded alone.
  if (!response.body || !FORMATS.has(coding!) || response.status === 206) {
    return response;
  }
  const headers = new Headers(response.headers);
  headers.delete("content-encoding");
  headers.delete("content-length");
  // `fetch` decodes gzip and Brotli but keeps the header, and handlers pass
  // such answers on. Gzip can be told by its first bytes; Brotli cannot.
  const [start, body] = await peek(response.body, 2);
  const encoded = coding === "br"
    ? response.url === ""
    : !isGzip(coding!) || (start[0] === 0x1f && start[1] === 0x8b);
  return { headers, body: encoded ? decode(body, coding!)! : body };
}

async function peek(
  stream: ReadableStream<Uint8Array>,
  length: number,
): Promise<[Uint8Array, ReadableStream<Uint8Array>]> {
  const reader = stream.getReader();
  let start = new Uint8Array();
  while (start.length < length) {
    const { value } = await reader.read();
    if (!value) break;
    start = concat([start, value]);
  }
  const whole = new ReadableStream<Uint8Array>({
    start: (controller) => controller.enqueue(start),
    async pull(controller) {
      const { value } = await reader.read();
      if (value) controller.enqueue(value);
      else controller.close();
    },
    cancel: (reason) => reader.cancel(reason),
  });
  return [start, whole];
}
