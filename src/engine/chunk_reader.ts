// Reads a body's chunks, into one buffer where that is quicker.
import { isByteStream } from "../internal/bytes.ts";
import { ignore } from "../internal/errors.ts";
import { BufferPool } from "../internal/blocks.ts";

/** Reads a body. Each read may overwrite the chunk before it. */
export interface ChunkReader {
  /** Gives nothing at the end. */
  read(): Promise<Uint8Array | undefined>;
  /** Ends a waiting read as if the body had ended. Never rejects. */
  cancel(): void;
  /** Frees the last chunk. Call it once no read waits. */
  close(): void;
}

/** A body gets a large buffer only after this much has come, so that idle senders cost little. */
export const SMALL_BYTES = 64 * 1024;

/**
 * Deno keeps buffers in step with a connection's largest read for as long as the
 * connection lives. Reads of 256 KiB were no faster, and tripled a crowd's memory.
 */
const pool = new BufferPool(64 * 1024);

/** Locks `body`. Deno's own reader would make a new buffer for each 64 KiB. */
export function readChunks(body: ReadableStream<Uint8Array>): ChunkReader {
  let mayBorrow = globalThis.Deno !== undefined;
  let reader:
    | ReadableStreamDefaultReader<Uint8Array>
    | ReadableStreamBYOBReader = body.getReader();
  let block: Uint8Array<ArrayBuffer> | undefined;
  let hasClosed = false;
  let bytes = 0;
  let latest: Uint8Array | undefined;

  function borrow(): void {
    mayBorrow = false;
    reader.releaseLock();
    // A byte stream's chunks are the reader's own, so it may free them or supply
    // them. Finding that out is slow, so a small body is never asked.
    if (!isByteStream(body)) return void (reader = body.getReader());
    reader = body.getReader({ mode: "byob" });
    // The previous chunk is freed now, because as garbage it would fragment memory.
    (latest!.buffer as ArrayBuffer).transfer(0);
    block = pool.borrow();
    // A source that closes and does not respond would leave a read waiting for ever.
    reader.closed.then(() => {
      hasClosed = true;
      reader.releaseLock();
    }, ignore);
  }

  return {
    async read() {
      if (mayBorrow && bytes >= SMALL_BYTES) borrow();
      try {
        const { value, done } = await reader.read(block!);
        if (block && value) block = new Uint8Array(value.buffer as ArrayBuffer);
        bytes += value?.length ?? 0;
        if (!done) return latest = value;
      } catch (error) {
        if (!hasClosed) throw error;
      }
    },
    cancel: () => void reader.cancel().catch(ignore),
    close: () => block && pool.giveBack(block),
  };
}
