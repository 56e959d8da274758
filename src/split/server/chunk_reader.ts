// Reads a body's chunks, into one buffer where that is quicker.
import { isByteStream } from "../../internal/bytes.ts";
import { ignore } from "../../internal/errors.ts";
import { BufferPool } from "../store/blocks.ts";

/** A chunk holds its bytes only until the next read. */
export interface ChunkReader {
  /** Gives nothing at the end. */
  read(): Promise<Uint8Array | undefined>;
  /** Never rejects. */
  cancel(): void;
}

/** Until this much has come, a sender has not earned a large buffer. */
export const SMALL_BYTES = 64 * 1024;

const pool = new BufferPool(256 * 1024);

/** Locks `body`. Deno's own reader would make a new buffer for each 64 KiB. */
export function readChunks(body: ReadableStream<Uint8Array>): ChunkReader {
  let reader:
    | ReadableStreamDefaultReader<Uint8Array>
    | ReadableStreamBYOBReader = body.getReader();
  let block: Uint8Array<ArrayBuffer> | undefined;
  let mayBorrow = globalThis.Deno !== undefined;
  let hasClosed = false;
  let bytes = 0;
  let latest: Uint8Array | undefined;

  function borrow(): void {
    mayBorrow = false;
    reader.releaseLock();
    if (!isByteStream(body)) return void (reader = body.getReader());
    reader = body.getReader({ mode: "byob" });
    // A byte stream's chunks are the reader's own. Left as garbage, they would fragment memory.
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
      if (block) pool.giveBack(block);
      block = undefined;
    },
    cancel: () => void reader.cancel().catch(ignore),
  };
}
