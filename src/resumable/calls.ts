// What each call of tus or the draft does: create, ask, append or cancel.
import { ignore } from "../internal/errors.ts";
import { declaredBytes } from "../internal/http.ts";
import { within } from "../internal/time.ts";
import { SplitError } from "../engine/error.ts";
import { readBody } from "../engine/read_body.ts";
import { appendBody, BROKE_OFF } from "./append.ts";
import { explainLoss, noteTold } from "./receipt.ts";
import type { UploadCall } from "./recognise.ts";
import { UploadRefusal, wrongOffset } from "./refusal.ts";
import { start } from "./start.ts";
import { isWhole } from "./state.ts";
import {
  finishIfWhole,
  receiving,
  stillRunning,
  takeOver,
  type UploadContext,
  withExpiry,
} from "./upload.ts";

/** A HEAD waits for the handler no longer than this. If a proxy timed it out, some clients would start again. */
const LONGEST_HEAD_MS = 20_000;

/** Replies to one call. Throws a `SplitError` for the client to be told. */
export function replyToUploadCall(
  call: UploadCall,
  context: UploadContext,
): Promise<Response> {
  return route(call, context).catch((error) => addHeld(error, context));
}

async function route(
  { id, creates, method }: UploadCall,
  context: UploadContext,
): Promise<Response> {
  if (creates) return await start(id, method, context);
  if (method === "PATCH") {
    return await append(context).catch((error) => explainLoss(error, context));
  }
  context.dialect.checkBodiless?.(context.request.headers, method);
  if (method === "HEAD" || method === "GET") return await ask(method, context);
  if (method === "DELETE") return await cancel(context);
  throw new UploadRefusal(
    405,
    "An upload's URL takes only HEAD, GET, PATCH and DELETE",
  );
}

async function append(context: UploadContext): Promise<Response> {
  const { request, dialect, offer, queue, caller, rerunsOn } = context;
  const terms = dialect.readAppend(request.headers);
  let hasAppended = false;
  const upload = await queue.run(caller, "replaces", async (cut) => {
    const upload = await takeOver(context);
    if (!upload || isWhole(upload, dialect)) return upload;
    if (terms.offset !== upload.offset) {
      throw wrongOffset(upload, terms.offset);
    }
    const appended = await appendBody(upload, terms, cut, context);
    hasAppended = appended !== undefined;
    return appended;
  });
  const settled = await finishIfWhole(upload, context);
  if (!settled.isFinished) {
    if (settled.failure) return dialect.postpone(settled, settled.failure);
    // If the store has lost a packet, the upload is behind the offset that this call reached.
    if (settled !== upload) throw wrongOffset(settled, terms.offset);
    return dialect.acknowledge(await withExpiry(settled, context), offer);
  }
  await noteTold(settled, context);
  // A try at a kept upload repeats its end. If HEAD held the last byte back,
  // another call's run may have come between that and this call.
  const missing = settled.length - terms.offset;
  const isTry = rerunsOn && (upload ? missing >= 0 : missing === 1) &&
    (declaredBytes(request.headers) ?? missing) === missing;
  return hasAppended || isTry
    ? dialect.conclude(settled)
    : dialect.repeat(settled, terms.offset, await bringsBytes(context));
}

/** Whether the call has a body. Without a declared length, only reading it can tell. */
async function bringsBytes(
  context: UploadContext,
): Promise<boolean> {
  const declared = declaredBytes(context.request.headers);
  if (declared !== undefined) return declared > 0;
  const found = new Error("The body has bytes");
  try {
    await readBody(context, { problem: BROKE_OFF }, (chunk) => {
      if (chunk.length > 0) throw found;
    });
    return false;
  } catch (error) {
    if (error === found) return true;
    throw error;
  }
}

/** A refusal tells the upload's expiry in tus, and its offset in the early drafts. */
async function addHeld(
  error: unknown,
  { store, caller }: UploadContext,
): Promise<never> {
  if (!(error instanceof SplitError)) throw error;
  const held = await store.inspect!(caller).catch(ignore);
  if (typeof held === "object" && held.state === "receiving") {
    (error as UploadRefusal).held = held;
  }
  throw error;
}

async function ask(method: string, context: UploadContext): Promise<Response> {
  const { request, dialect, offer, queue, caller, rerunsOn } = context;
  const upload = await queue.run(caller, "asks", () => takeOver(context));
  const settling = finishIfWhole(upload, context, {
    deadline: Date.now() + LONGEST_HEAD_MS,
    // A client's try is a HEAD and then a PATCH, and only one of them may run the handler.
    mayRun: method === "GET" || !rerunsOn,
  });
  const settled = await within(settling, LONGEST_HEAD_MS);
  if (!settled) throw stillRunning();
  if (method === "HEAD") {
    return dialect.describe(settled, request.method, offer);
  }
  if (settled.isFinished) {
    return dialect.relay((await noteTold(settled, context)).answer);
  }
  if (settled.failure) return dialect.relay(settled.failure);
  throw new UploadRefusal(
    409,
    "The upload is not whole yet, so it has no answer",
    { upload: settled },
  );
}

function cancel(context: UploadContext): Promise<Response> {
  const { dialect, queue, caller, store } = context;
  return queue.run(caller, "replaces", async () => {
    const held = await store.inspect!(caller);
    const hasLeftTrace = held === "interrupted" ||
      await store.receipt?.(caller) !== undefined;
    if (!hasLeftTrace) receiving(held, context);
    await store.release(caller);
    return dialect.confirmEnd();
  });
}
