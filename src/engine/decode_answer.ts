// Undoing Content-Encoding. Packets are cut and counted as decoded bytes.
import { decompress } from "../internal/decompress.ts";
import { ignore } from "../internal/errors.ts";
import { GrowingBuffer } from "../internal/growing_buffer.ts";
import { codingOf } from "../internal/http.ts";
import {
  dropEncodedFields,
  formatOfBody,
  judgeCoding,
  type Label,
  labelOf,
  type Sample,
  type Verdict,
} from "../internal/judge_coding.ts";

type Reader = ReadableStreamDefaultReader<Uint8Array>;

const SHORT_SAMPLE = 65_536;

/** Any bytes can pass for one block of Brotli, which has 16 MiB at most. */
const LONG_SAMPLE = 17 * 2 ** 20;

/** A handler's answer as `fetch` would read it, with headers that fit. */
export async function decodeAnswer(
  response: Response,
  signal: AbortSignal,
): Promise<{ headers: Headers; body: ReadableStream<Uint8Array> | null }> {
  const label = labelOf(response);
  if (!label) return response;
  const reader = response.body!.getReader();
  const cancel = (): void => void reader.cancel().catch(ignore);
  if (signal.aborted) cancel();
  signal.addEventListener("abort", cancel);
  try {
    const { sample, verdict } = await examine(reader, label);
    if (verdict === "either" && label.length === undefined) {
      throw undecided(label);
    }
    const encoded = verdict !== "decoded";
    // Where the sample was too short to show the length, the end must confirm it.
    const guessed = !sample.whole && label.length !== undefined &&
      (label.origin === "fetched" ||
        (label.origin === "copied" && label.byteStream));
    const body = rejoin(sample.bytes, reader, (length) => {
      if (guessed && encoded !== (length === label.length)) {
        throw undecided(label);
      }
    });
    const format = formatOfBody(codingOf(response.headers)!, sample.bytes);
    if (encoded && !format) return { headers: response.headers, body };
    const headers = new Headers(response.headers);
    dropEncodedFields(headers);
    headers.delete("content-length");
    return { headers, body: encoded ? decompress(body, format!) : body };
  } catch (error) {
    cancel();
    throw error;
  }
}

/** Reads as much of a body as it takes to judge it. */
async function examine(
  reader: Reader,
  label: Label,
): Promise<{ sample: Sample; verdict: Verdict }> {
  async function extend(start: Uint8Array, size: number): Promise<Sample> {
    const buffer = new GrowingBuffer(0);
    buffer.push(start);
    while (buffer.length < size) {
      const chunk = await readBytes(reader);
      if (!chunk) return { bytes: buffer.take(), whole: true };
      buffer.push(chunk);
    }
    return { bytes: buffer.take(), whole: false };
  }
  let sample = await extend(new Uint8Array(), SHORT_SAMPLE);
  const verdict = await judgeCoding(label, sample);
  // "Decoded" may rest on the type alone, which a length overrules.
  const settled = verdict === "decoded" &&
    !(sample.bytes.length <= label.length!);
  if (settled || sample.whole || label.origin === "made") {
    return { sample, verdict };
  }
  sample = await extend(sample.bytes, LONG_SAMPLE);
  return { sample, verdict: await judgeCoding(label, sample) };
}

function undecided({ coding }: Label): TypeError {
  return new TypeError(
    `Cannot tell whether fetch has undone the answer's Content-Encoding ${coding}. ` +
      "If it has, remove that header; if not, return a copy without Date",
  );
}

/** The next chunk of a handler's body, or nothing at its end. */
export async function readBytes(
  reader: Reader,
): Promise<Uint8Array | undefined> {
  const { done, value } = await reader.read();
  if (done || value instanceof Uint8Array) return value;
  throw new TypeError("The handler's body must be a stream of Uint8Array");
}

function rejoin(
  start: Uint8Array,
  reader: Reader,
  checkLength: (length: number) => void,
): ReadableStream<Uint8Array> {
  let length = 0;
  return new ReadableStream<Uint8Array>({
    async pull(controller) {
      const chunk = length < start.length
        ? start.subarray(length, length + SHORT_SAMPLE)
        : await readBytes(reader);
      length += chunk?.length ?? 0;
      if (chunk) return controller.enqueue(chunk);
      checkLength(length);
      controller.close();
    },
    cancel: (reason) => reader.cancel(reason),
  }, { highWaterMark: 0 });
}
