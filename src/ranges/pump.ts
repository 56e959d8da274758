// Moves a body to the disk at full speed: each read overlaps the write before
// it, and two large buffers take turns, so that nothing is allocated meanwhile.
import { isByteStream } from "../internal/bytes.ts";
import { describeError, ignore } from "../internal/errors.ts";
import { DownloadError } from "./error.ts";

const SMALLEST_BUFFER = 65_536;
const LARGEST_BUFFER = 1 << 20;

/**
 * Passes each chunk to `write`, which must not keep it, until the body ends or
 * `write` gives `"enough"`. All that arrived is written before an error is thrown.
 * A `signal` ends it even if the body ignores that signal.
 */
export async function pump(
  body: ReadableStream<Uint8Array> | null,
  write: (chunk: Uint8Array) => Promise<"enough" | void> | void,
  signal?: AbortSignal,
): Promise<"enough" | void> {
  if (!body) return;
  const { read, cancel } = openReader(body);
  const stop = (): void => void cancel().catch(ignore);
  signal?.addEventListener("abort", stop);
  try {
    signal?.throwIfAborted();
    let chunk = await read();
    while (chunk) {
      const reading = read();
      reading.catch(ignore);
      if (await write(chunk) === "enough") return "enough";
      chunk = await reading;
    }
    signal?.throwIfAborted();
  } finally {
    signal?.removeEventListener("abort", stop);
    stop();
  }
}

function openReader(body: ReadableStream<Uint8Array>): {
  read(): Promise<Uint8Array | undefined>;
  cancel(): Promise<void>;
} {
  if (!isByteStream(body)) {
    const reader = body.getReader();
    return {
      read: async () => (await reader.read().catch(brokeOff)).value,
      cancel: () => reader.cancel(),
    };
  }
  const reader = body.getReader({ mode: "byob" });
  const buffers: ArrayBuffer[] = [];
  let size = SMALLEST_BUFFER;
  return {
    async read() {
      const spare = buffers.length === 2 ? buffers.shift() : undefined;
      const buffer = spare?.byteLength === size ? spare : new ArrayBuffer(size);
      const { done, value } = await reader.read(new Uint8Array(buffer)).catch(
        brokeOff,
      );
      if (done) return undefined;
      if (value.length === size) size = Math.min(size * 4, LARGEST_BUFFER);
      buffers.push(value.buffer);
      return value;
    },
    cancel: () => reader.cancel(),
  };
}

function brokeOff(cause: unknown): never {
  // An abort or a timeout is the caller's own doing.
  if (cause instanceof DOMException) throw cause;
  const message = `The body broke off: ${describeError(cause)}`;
  throw new DownloadError("incomplete", message, { cause });
}
