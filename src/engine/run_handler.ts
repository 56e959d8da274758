// Sees a run through: keeps it alive in the store, and tells the store how it ended.
import { abortable, setBackgroundTimeout } from "../internal/time.ts";
import { ignore } from "../internal/errors.ts";
import { SplitError } from "./error.ts";
import { refuse, UNKNOWN_REQUEST } from "./refusals.ts";
import {
  type Declined,
  produceAnswer,
  type RunPlan,
  type RunSummary,
} from "./produce_answer.ts";
import type { Context } from "./options.ts";
import type { SplitRefusal, SplitWholeRequest } from "../stores/contract.ts";
import { HEARTBEAT_MS, NoRoom } from "../stores/conventions.ts";

/** A request that was declined. It is receiving again, and whole. */
export interface KeptRequest extends Declined {
  requestId: number;
}

/** Runs the handler and gives the id of its answer or its failure, unless the request is kept. */
export async function runHandler(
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
  let outcome: number | Declined | SplitRefusal;
  try {
    const producing = produceAnswer(whole, plan, { signal, ended }, context);
    const produced = await abortable(producing, signal).finally(stop);
    outcome = "answer" in produced ? produced : await finish(produced);
  } catch (error) {
    // However a run fails, the store is told, or its client would wait on. If that
    // fails too, the store ends the run for its silence.
    const failure = lostAnswer(error, context);
    const { status, message } = failure;
    const id = await finish({ status, message }).catch(ignore);
    if (typeof id === "number") return id;
    throw message === UNKNOWN_REQUEST
      ? await explainEnd("unknownRequest", context)
      : failure;
  }
  if (typeof outcome === "string") throw await explainEnd(outcome, context);
  if (typeof outcome === "number") return outcome;
  // If this step fails, the handler has still done nothing, so the client may try
  // again. To store a failure instead could end a run that has begun since.
  const requestId = await store.reopen!(caller, whole.transfer);
  if (typeof requestId === "string") throw await explainEnd(requestId, context);
  return { ...outcome, requestId };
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

/** Words the end of a transfer during its run. Only its marker knows whether the run was cut off. */
async function explainEnd(
  refusal: SplitRefusal,
  { store, caller }: Context,
): Promise<SplitError> {
  // A store that has been closed ends its runs too.
  const held = await store.inspect?.(caller).catch(() =>
    "interrupted" as const
  );
  return refuse(held === "interrupted" ? held : refusal, caller.limits);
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
