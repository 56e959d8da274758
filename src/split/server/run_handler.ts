// Runs the handler on a whole request, and stores what it answers.
import { abortable, setBackgroundTimeout } from "../../internal/time.ts";
import { show } from "../../internal/check_option.ts";
import { isByteStream } from "../../internal/bytes.ts";
import { ignore } from "../../internal/errors.ts";
import { AnswerCutter } from "./answer_cutter.ts";
import { decodeAnswer, readBytes } from "../wire/content_coding.ts";
import { SplitError } from "../error.ts";
import { refuse, tooLarge } from "./refusals.ts";
import type { Context } from "./options.ts";
import type { SplitWholeRequest } from "../store/contract.ts";
import { HEARTBEAT_MS } from "../store/rules.ts";

/** How a run ended. It is stored as JSON, so it is part of a store's format. */
export type Summary =
  | { httpStatus: number; headers: [string, string][]; binary: boolean }
  | { status?: number; message: string };

/** A request's first packet. It too is stored as JSON. */
interface Head {
  method: string;
  url: string;
  headers: [string, string][];
}

/** These describe the first packet's body, not the request's. */
const PACKET_HEADERS = /^(content-(length|encoding)|transfer-encoding|expect)$/;
const BATCH_BYTES = 512 * 1024;
const BATCH_PACKETS = 256;

/** What a store must keep of a first packet, to rebuild the request later. */
export function describeHead(
  { method, headers }: Request,
  url: string,
): string {
  const kept = [...headers].filter(([name]) => !PACKET_HEADERS.test(name));
  return JSON.stringify({ method, url, headers: kept } satisfies Head);
}

/** Runs the handler and gives the id of its answer, or of its failure. */
export async function runHandler(
  whole: SplitWholeRequest,
  context: Context,
): Promise<number> {
  const { store, caller } = context;
  const { signal, stop } = watchTransfer(whole.transfer, context);
  let summary: Summary;
  try {
    summary = await abortable(produceAnswer(whole, signal, context), signal);
  } catch (error) {
    if (!(error instanceof SplitError)) throw error;
    summary = { status: error.status, message: error.message };
  } finally {
    stop();
  }
  const id = await store.finish(caller, whole.transfer, {
    summary: JSON.stringify(summary),
    failed: "message" in summary,
  });
  if (typeof id === "string") throw refuse(id, caller.limits);
  return id;
}

/** Gives a signal that aborts when nobody can read the answer any more. */
function watchTransfer(
  transfer: string,
  { store, caller, request, report }: Context,
): { signal: AbortSignal; stop(): void } {
  const controller = new AbortController();
  let running = true;
  const abort = (): void => {
    if (running) controller.abort(refuse("unknownRequest", caller.limits));
  };
  let hasFailed = false;
  const reportOnce = (error: unknown): void => {
    if (running && !hasFailed) report(error);
    hasFailed = true;
  };
  let timer = setBackgroundTimeout(function beat() {
    timer = setBackgroundTimeout(beat, HEARTBEAT_MS);
    store.renew(caller, transfer).then((live) => live || abort(), reportOnce);
  }, HEARTBEAT_MS);
  // A keyed client can come back for the answer. A plain one never learns its id.
  if (caller.key === undefined) request.signal.addEventListener("abort", abort);
  return {
    signal: controller.signal,
    stop() {
      running = false;
      clearTimeout(timer);
    },
  };
}

async function produceAnswer(
  whole: SplitWholeRequest,
  signal: AbortSignal,
  context: Context,
): Promise<Summary> {
  const handlerFailed = (error: unknown): never => {
    if (!signal.aborted) context.report(error);
    throw new SplitError("The handler failed", { status: 500 });
  };
  const request = rebuildRequest(whole, signal, context);
  const { httpStatus, headers, reader, ownsChunks } = await callHandler(
    request,
    context,
  )
    .catch(handlerFailed);
  const cancel = (): void => void reader?.cancel().catch(ignore);
  signal.addEventListener("abort", cancel);
  try {
    signal.throwIfAborted();
    const cutter = new AnswerCutter(context.responsePacketSize, ownsChunks);
    await storeAnswer(
      cutter,
      async () => reader && await readBytes(reader).catch(handlerFailed),
      whole.transfer,
      context,
    );
    return { httpStatus, headers: [...headers], binary: cutter.binary };
  } finally {
    cancel();
  }
}

function rebuildRequest(
  { transfer, head, count, bytes }: SplitWholeRequest,
  signal: AbortSignal,
  { store, caller }: Context,
): Request {
  const { method, url, headers }: Head = JSON.parse(head);
  if (method === "GET" || method === "HEAD") {
    if (bytes === 0) return new Request(url, { method, headers, signal });
    throw new SplitError(`A ${method} request cannot have a body`, {
      status: 400,
    });
  }
  headers.push(["content-length", String(bytes)]);
  let index = 0;
  const body = new ReadableStream({
    type: "bytes",
    async pull(controller) {
      while (index < count) {
        const packet = await store.take(caller, transfer, index++);
        if (!packet) {
          throw new Error("Cannot read the request: its transfer has ended");
        }
        if (packet.length > 0) {
          return controller.enqueue(packet as Uint8Array<ArrayBuffer>);
        }
      }
      controller.close();
      controller.byobRequest?.respond(0);
    },
  });
  const init = { method, headers, signal, body, duplex: "half" };
  return new Request(url, init);
}

async function callHandler(request: Request, { handle }: Context): Promise<{
  httpStatus: number;
  headers: Headers;
  reader?: ReadableStreamDefaultReader<Uint8Array>;
  ownsChunks: boolean;
}> {
  const response = await handle(request);
  if (!(response?.status >= 200)) {
    throw new TypeError(
      `The handler must return a final Response: got ${show(response)}`,
    );
  }
  const { headers, body } = await decodeAnswer(response, request.signal);
  // A byte stream takes each chunk away from its source.
  const ownsChunks = body !== null && isByteStream(body);
  const reader = body?.getReader();
  return { httpStatus: response.status, headers, reader, ownsChunks };
}

async function storeAnswer(
  cutter: AnswerCutter,
  nextChunk: () => Promise<Uint8Array | undefined>,
  transfer: string,
  { store, caller, responsePacketSize, maxResponseBytes }: Context,
): Promise<void> {
  const batchSize = Math.min(BATCH_BYTES / responsePacketSize, BATCH_PACKETS);
  const append = async (packets: Uint8Array[]): Promise<void> => {
    if (cutter.binary && caller.key === undefined) {
      throw new SplitError(
        "The answer is not UTF-8, so the plain protocol cannot carry it. " +
          "Add splitKey to the calls to receive it as base64",
        { status: 500 },
      );
    }
    if (packets.length === 0) return;
    const outcome = await store.append(caller, transfer, packets);
    if (outcome === "appended") return;
    const { status, message } = refuse(outcome, caller.limits);
    // Not 503, which promises that the call is safe to repeat.
    throw status === 503
      ? new SplitError(`The answer was lost. ${message}`, { status: 507 })
      : new SplitError(message, { status });
  };

  let size = 0;
  let chunk: Uint8Array | undefined;
  do {
    chunk = await nextChunk();
    size += chunk?.length ?? 0;
    if (size > maxResponseBytes) {
      throw tooLarge("The answer", "maxResponseBytes", maxResponseBytes);
    }
    const batch: Uint8Array[] = [];
    for (const packet of chunk ? cutter.push(chunk) : cutter.finish()) {
      if (batch.push(packet) >= batchSize) await append(batch.splice(0));
    }
    await append(batch);
  } while (chunk);
}
