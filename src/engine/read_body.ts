// Reads the body of one call, and never takes a part of it for the whole.
import { wasCutShort } from "../internal/body_end.ts";
import { isByteStream } from "../internal/bytes.ts";
import { decompress } from "../internal/decompress.ts";
import { declaredBytes } from "../internal/http.ts";
import { startWatchdog } from "../internal/time.ts";
import { SplitError } from "./error.ts";
import { readChunks } from "./chunk_reader.ts";
import type { Context } from "./options.ts";

/** A silent connection is given up after this long, even if its transfer may idle longer. */
const LONGEST_STALL_MS = 300_000;

/** How to read a body. */
export interface ReadOptions {
  /** The message for a body that breaks off. */
  problem: string;
  /** Whether the body is to be decoded from gzip. */
  isGzip?: boolean;
  /** If this gives an error first, the reading stops and throws it. */
  cut?: Promise<Error>;
}

/**
 * Passes each chunk to `take`, and awaits it. `take` must copy what it keeps.
 * Throws a 400 if the body breaks off, a 408 if it stalls, and a 500 if
 * something else has read it.
 */
export async function readBody(
  context: Context,
  { problem, isGzip, cut }: ReadOptions,
  take: (chunk: Uint8Array) => void | Promise<void>,
): Promise<void> {
  const { request } = context;
  const { body, headers } = request;
  const declared = declaredBytes(headers);
  if (!body || body.locked || request.bodyUsed) {
    if (declared === 0 || (!body && !declared)) return;
    throw alreadyRead(context);
  }
  // Only Deno's own byte stream ends early by itself. An adapter for Node's
  // frameworks gives an ordinary stream, which is empty after a body parser.
  const mayBeSpent = Boolean(declared) && !isByteStream(body);

  let bytes = 0;
  const source = isGzip
    ? decompress(counting(body, (length) => bytes += length), "gzip")
    : body;
  const ending = await pump(source, context, cut, (chunk) => {
    if (!isGzip) bytes += chunk.length;
    return take(chunk);
  });
  if (bytes === 0 && context.wasReadInNode) throw alreadyRead(context);
  if (ending === "closed" && !await wasCutShort(request, bytes)) return;
  // The decoder fails on an empty stream, so with gzip a failure proves no cut.
  const wasEmpty = bytes === 0 && (ending === "closed" || isGzip);
  throw wasEmpty && mayBeSpent && !request.signal.aborted
    ? alreadyRead(context)
    : new SplitError(problem, { status: 400 });
}

/** Says how the stream itself ended. Throws if it stalls, is `cut`, or `take` throws. */
async function pump(
  source: ReadableStream<Uint8Array>,
  { limits: { idleTimeoutMs } }: Context,
  cut: ReadOptions["cut"],
  take: (chunk: Uint8Array) => void | Promise<void>,
): Promise<"closed" | "failed"> {
  const reader = readChunks(source);
  const stallMs = Math.min(idleTimeoutMs, LONGEST_STALL_MS);
  let reason: Error | undefined;
  const stop = (error: Error): void => {
    reason ??= error;
    reader.cancel();
  };
  const watchdog = startWatchdog(stallMs, () => {
    const message =
      `The body stalled for ${stallMs} ms: idleTimeoutMs is ${idleTimeoutMs}`;
    stop(new SplitError(message, { status: 408 }));
  });
  cut?.then(stop);
  try {
    while (true) {
      const chunk = await reader.read().catch(() => "failed" as const);
      if (reason) throw reason;
      if (!chunk || chunk === "failed") return chunk ?? "closed";
      watchdog.feed();
      await take(chunk);
    }
  } catch (error) {
    reader.cancel();
    throw error;
  } finally {
    watchdog.stop();
    reader.close();
  }
}

function counting(
  body: ReadableStream<Uint8Array>,
  count: (length: number) => void,
): ReadableStream<Uint8Array> {
  return body.pipeThrough(
    new TransformStream({
      transform(chunk, controller) {
        count(chunk.length);
        controller.enqueue(chunk);
      },
    }),
  );
}

/** A body that something else has read is the server's fault, and no repeat can mend it. */
function alreadyRead({ report }: Context): SplitError {
  const error = new SplitError(
    "Something in front of the wrapper has read the request's body. " +
      "Put the wrapper before any body parser, and before middleware that reads bodies",
    { status: 500 },
  );
  report(error);
  return error;
}
