// Runs the handler on a whole request, and stores what it answers.
import { abortable, setBackgroundTimeout } from "../internal/time.ts";
import { show } from "../internal/check_option.ts";
import { isByteStream } from "../internal/bytes.ts";
import { ignore } from "../internal/errors.ts";
import { AnswerCutter } from "./answer_cutter.ts";
import { decodeAnswer, readBytes } from "./decode_answer.ts";
import { SplitError } from "./error.ts";
import { refuse } from "./refusals.ts";
import { rebuildRequest, takenBodies } from "./rebuild_request.ts";
import type { RequestHead } from "./head.ts";
import { screenWhole } from "./screen.ts";
import { readShortAnswer, type ShortAnswer } from "./short_answer.ts";
import { storeAnswer } from "./store_answer.ts";
import type { Context } from "./options.ts";
import type { SplitRefusal, SplitWholeRequest } from "../stores/contract.ts";
import { HEARTBEAT_MS, NoRoom } from "../stores/conventions.ts";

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
  /** The fingerprint of the credentials that the answer is bound to. */
  boundTo?: string;
}

/** What a wrapper knows of the request that it has the engine run. */
export interface RunPlan {
  /** Gives the handler's head, from the stored one. It may refuse the run. */
  headFrom(opened: RequestHead | undefined): RequestHead;
  /** These are stored with the answer, as they are when the run ends. */
  notes: RunNotes;
}

/** A request whose handler gave a status of `rerunOn`. It is receiving again, and whole. */
export interface KeptRequest {
  requestId: number;
  answer: ShortAnswer;
}

/** Runs the handler and gives the id of its answer or its failure, unless the request is kept. */
export async function runHandler(
  whole: SplitWholeRequest,
  plan: RunPlan,
  context: Context,
): Promise<number | KeptRequest> {
  try {
    return await runAndFinish(whole, plan, context);
  } catch (error) {
    throw lostAnswer(error, context);
  }
}

/** Words a store's failure after the run. It is never a 503, which would promise that no handler has run. */
export function lostAnswer(error: unknown, { report }: Context): SplitError {
  if (error instanceof SplitError) return error;
  report(error);
  return error instanceof NoRoom
    ? new SplitError("The answer was lost. The server's store has no room", {
      status: 507,
    })
    : new SplitError(
      "The handler was run, but the server's store failed to keep its answer",
      { status: 500 },
    );
}

async function runAndFinish(
  whole: SplitWholeRequest,
  plan: RunPlan,
  context: Context,
): Promise<number | KeptRequest> {
  const { store, caller } = context;
  const { signal, ended, stop } = watchTransfer(whole.transfer, context);
  const finish = (summary: RunSummary): Promise<number | SplitRefusal> =>
    store.finish(caller, whole.transfer, {
      summary: JSON.stringify({ ...summary, ...plan.notes }),
      failed: "message" in summary,
    });
  const fail = (error: unknown): Promise<number | SplitRefusal> => {
    if (!(error instanceof SplitError || error instanceof NoRoom)) throw error;
    const { status, message } = lostAnswer(error, context);
    return finish({ status, message });
  };
  const conclude = async (
    outcome: RunSummary | ShortAnswer,
  ): Promise<number | KeptRequest | SplitRefusal> => {
    if (!("body" in outcome)) return await finish(outcome);
    const requestId = await store.reopen!(caller, whole.transfer);
    return typeof requestId === "string"
      ? requestId
      : { requestId, answer: outcome };
  };
  // The step `finish` writes too, so it may be the first to find the store full.
  const result = await abortable(
    produceAnswer(whole, plan, { signal, ended }, context),
    signal,
  )
    .finally(stop).then(conclude).catch(fail);
  if (typeof result === "string") throw refuse(result, caller.limits);
  return result;
}

/** `signal` aborts when nobody can read the answer any more, and `ended` at `stop`. */
function watchTransfer(
  transfer: string,
  { store, caller, request, report }: Context,
): { signal: AbortSignal; ended: AbortSignal; stop(): void } {
  const controller = new AbortController();
  const ending = new AbortController();
  const abort = (): void => {
    if (!ending.signal.aborted) {
      controller.abort(refuse("unknownRequest", caller.limits));
    }
  };
  let hasFailed = false;
  const reportOnce = (error: unknown): void => {
    if (!ending.signal.aborted && !hasFailed) report(error);
    hasFailed = true;
  };
  let timer = setBackgroundTimeout(function beat() {
    timer = setBackgroundTimeout(beat, HEARTBEAT_MS);
    store.renew(caller, transfer).then((live) => live || abort(), reportOnce);
  }, HEARTBEAT_MS);
  // A client with a key can come back for the answer. One without could never find it.
  if (caller.key === undefined) request.signal.addEventListener("abort", abort);
  return {
    signal: controller.signal,
    ended: ending.signal,
    stop() {
      ending.abort();
      clearTimeout(timer);
    },
  };
}

async function produceAnswer(
  whole: SplitWholeRequest,
  plan: RunPlan,
  signals: { signal: AbortSignal; ended: AbortSignal },
  context: Context,
): Promise<RunSummary | ShortAnswer> {
  const { signal } = signals;
  const handlerFailed = (error: unknown): never => {
    if (!signal.aborted) context.report(error);
    throw new SplitError("The handler failed", { status: 500 });
  };
  const opened = whole.head ? JSON.parse(whole.head) as RequestHead : undefined;
  const head = plan.headFrom(opened);
  const refusal = await screenWhole(head, opened, whole.bytes, context);
  const request = rebuildRequest(head, whole, signals, context);
  const { response, mayRerun } = await callHandler(request, refusal, context)
    .catch(handlerFailed);
  // A plain client repeats a request of one packet as a new one, so keeping that is no use.
  if (mayRerun && (context.caller.key !== undefined || whole.count > 1)) {
    return await readShortAnswer(response, signal);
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
      () => freeRequest(request, whole, context),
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

/** Frees a request that was kept for a rerun, once the handler has read all of it. */
async function freeRequest(
  { body }: Request,
  { transfer, count }: SplitWholeRequest,
  { store, caller, rerunsOn }: Context,
): Promise<boolean> {
  if (!rerunsOn || !body || !takenBodies.has(body)) return false;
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
