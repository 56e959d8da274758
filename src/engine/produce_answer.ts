// Checks a whole request, calls the handler with it, and stores the answer's packets.
import { show } from "../internal/check_option.ts";
import { isByteStream } from "../internal/bytes.ts";
import { ignore } from "../internal/errors.ts";
import { AnswerCutter } from "./answer_cutter.ts";
import { decodeAnswer, readBytes } from "./decode_answer.ts";
import { SplitError } from "./error.ts";
import { changedOnTheWay } from "./refusals.ts";
import { rebuildRequest, takenBodies } from "./rebuild_request.ts";
import type { RequestHead } from "./head.ts";
import type { Binding } from "./other_sites.ts";
import { screenWhole } from "./screen.ts";
import { readShortAnswer, type ShortAnswer } from "./short_answer.ts";
import { storeAnswer } from "./store_answer.ts";
import type { Context } from "./options.ts";
import type { SplitWholeRequest } from "../stores/contract.ts";

/** How a run ended. It is stored as JSON, so it is part of a store's format. */
export type RunSummary =
  & (
    | { httpStatus: number; headers: [string, string][]; binary: boolean }
    | { status?: number; message: string }
  )
  & RunNotes;

/** What a wrapper must still know of a request once its packets are gone. */
export interface RunNotes {
  request?: unknown;
  binding?: Binding;
  /** The id under which a request was closed, if calls can take its key over. */
  requestId?: number;
}

/** What a wrapper knows of the request that it has the engine run. */
export interface RunPlan {
  /** Gives the handler's head, from the stored one. It may refuse the run. */
  headFrom(opened: RequestHead | undefined): RequestHead;
  /** Whether the client can come back for the request, after a failure too. */
  isResumable?: boolean;
  /** The length that the client has told, if the request must have it. */
  length?: number;
  /** These are stored with the answer, as they are when the run ends. */
  notes: RunNotes;
}

/** An answer by which the handler, or `beforeUpload`, says that nothing was done. */
export interface Declined {
  answer: ShortAnswer;
  /** Whether the same call would only be declined again. */
  needsCredentials?: boolean;
}

/** Gives the summary of the answer that it has appended, unless the request is to be kept. */
export async function produceAnswer(
  whole: SplitWholeRequest,
  plan: RunPlan,
  signals: { signal: AbortSignal; ended: AbortSignal },
  context: Context,
): Promise<RunSummary | Declined> {
  const { signal } = signals;
  const handlerFailed = (error: unknown): never => {
    if (!signal.aborted) context.report(error);
    throw new SplitError("The handler failed", { status: 500 });
  };
  const opened = whole.head ? JSON.parse(whole.head) as RequestHead : undefined;
  const head = plan.headFrom(opened);
  // A plain client repeats a request of one packet as a new one, so keeping that is no use.
  const mayKeep = context.caller.mayReopen &&
    (context.caller.key !== undefined || whole.count > 1);
  const refusal = await screenWhole(head, opened, whole.bytes, context)
    .catch((error: SplitError) => {
      if (!mayKeep) throw error;
      return new Response(error.message, { status: 500 });
    });
  // A long upload must not be lost to a refusal that a wait or a new token mends.
  const needsCredentials = plan.isResumable &&
    [401, 403].includes(refusal?.status ?? 0);
  if (refusal && mayKeep && (needsCredentials || isPassing(refusal))) {
    return { answer: await readShortAnswer(refusal, signal), needsCredentials };
  }
  if (!refusal && plan.length !== undefined && plan.length !== whole.bytes) {
    throw changedOnTheWay("The request", plan.length, whole.bytes);
  }
  const request = rebuildRequest(head, whole, signals, context);
  // `clone` gives the request another stream, which no longer tells what was read.
  const { body } = request;
  const { response, mayRerun } = await callHandler(request, refusal, context)
    .catch(handlerFailed);
  if (mayRerun && mayKeep) {
    return { answer: await readShortAnswer(response, signal) };
  }
  const { headers, reader, ownsChunks } = await openAnswer(response, signal)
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
      async (isProduced) =>
        (isProduced || takenBodies.has(body!)) &&
        await freeRequest(whole, context),
    );
    return {
      httpStatus: response.status,
      headers: [...headers],
      binary: cutter.binary,
    };
  } finally {
    cancel();
  }
}

function isPassing({ status }: Response): boolean {
  return status >= 500 || status === 408 || status === 429;
}

/** Frees a request that was kept for a rerun, and says whether there was any. */
async function freeRequest(
  { transfer, count }: SplitWholeRequest,
  { store, caller, rerunsOn }: Context,
): Promise<boolean> {
  if (!rerunsOn) return false;
  for (let index = 0; index < count; index++) {
    if (!await store.take(caller, transfer, index)) return false;
  }
  return true;
}

/** A late `refusal` by `beforeUpload` takes the place of the handler's answer. */
async function callHandler(
  request: Request,
  refusal: Response | undefined,
  { handle, rerunsOn }: Context,
): Promise<{ response: Response; mayRerun: boolean }> {
  const response = refusal ?? await handle(request);
  if (!(response?.status >= 200)) {
    throw new TypeError(
      `The handler must return a final Response: got ${show(response)}`,
    );
  }
  return { response, mayRerun: Boolean(await rerunsOn?.(response)) };
}

async function openAnswer(response: Response, signal: AbortSignal): Promise<{
  headers: Headers;
  reader?: ReadableStreamDefaultReader<Uint8Array>;
  ownsChunks: boolean;
}> {
  const { headers, body } = await decodeAnswer(response, signal);
  // A byte stream detaches each chunk from its source, so nobody else can change it.
  const ownsChunks = body !== null && isByteStream(body);
  return { headers, reader: body?.getReader(), ownsChunks };
}
