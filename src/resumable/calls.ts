// What each call of tus or the draft does: create, ask, append or cancel.
import { ignore } from "../internal/errors.ts";
import { declaredBytes } from "../internal/http.ts";
import { within } from "../internal/time.ts";
import { SplitError } from "../engine/error.ts";
import { readBody } from "../engine/read_body.ts";
import { UNKNOWN_REQUEST } from "../engine/refusals.ts";
import { Appender, BROKE_OFF, checkAppend } from "./append.ts";
import { headOf } from "./head.ts";
import { explainLoss } from "./receipt.ts";
import { locationOf, type UploadCall } from "./recognise.ts";
import { UploadRefusal, wrongOffset } from "./refusal.ts";
import { CutOff } from "./call_queue.ts";
import {
  create,
  finishIfWhole,
  isWhole,
  receiving,
  stillRunning,
  takeOver,
  type UploadContext,
} from "./upload.ts";
import type { UnfinishedUpload } from "./state.ts";

/** A HEAD waits for the handler no longer than this. If a proxy timed it out, some clients would start again. */
const LONGEST_HEAD_MS = 20_000;

/** Replies to one call. Throws a `SplitError` for the client to be told. */
export async function replyToUploadCall(
  { id, creates, method }: UploadCall,
  context: UploadContext,
): Promise<Response> {
  if (creates) return await start(id, method, context);
  if (method === "PATCH") {
    return await append(context).catch((error) => addExpiry(error, context))
      .catch((error) => explainLoss(error, context));
  }
  if (method === "HEAD" || method === "GET") return await ask(method, context);
  if (method === "DELETE") return await cancel(context);
  throw new UploadRefusal(
    405,
    "An upload's URL takes only HEAD, GET, PATCH and DELETE",
  );
}

async function start(
  id: string,
  method: string,
  context: UploadContext,
): Promise<Response> {
  const { request, dialect, offer, store, caller } = context;
  const terms = dialect.readCreation(request.headers);
  const length = checkAppend({ offset: 0 }, terms, context);
  const metadata = request.headers.get("upload-metadata") || undefined;
  const head = headOf(request, method, { isEncoded: !dialect.endsAtLength });
  const upload = await create(head, { length, metadata }, context);
  try {
    await new Appender(upload, terms, context).run();
  } catch (error) {
    // The client never learns the upload's URL, so it could not come back.
    await store.release(caller).catch(ignore);
    throw error;
  }
  const location = locationOf(request.url, id);
  const settled = await finishIfWhole(upload, context);
  return settled.isFinished
    ? dialect.conclude(settled, location)
    : dialect.acknowledge(await withExpiry(settled, context), offer, location);
}

async function append(context: UploadContext): Promise<Response> {
  const { request, dialect, offer, queue, caller, store } = context;
  const terms = dialect.readAppend(request.headers);
  let hasAppended = false;
  const upload = await queue.run(caller, "replaces", async (cut) => {
    const upload = await takeOver(context);
    if (!upload || isWhole(upload, dialect)) return upload;
    if (terms.offset !== upload.offset) {
      throw wrongOffset(upload, terms.offset);
    }
    try {
      await new Appender(upload, terms, context).run(cut);
    } catch (error) {
      if (!(error instanceof SplitError)) throw error;
      if (error instanceof CutOff || error.message === UNKNOWN_REQUEST) {
        // If the upload was cancelled, and not just taken over, `receiving` throws a 404.
        const held = receiving(await store.inspect!(caller), context);
        if (!held) return undefined;
        throw Object.assign(new CutOff(false), {
          upload: { offset: held.bytes },
          provided: terms.offset,
        });
      }
      if (error instanceof UploadRefusal) {
        // The draft ends an upload that has been sent too much.
        if (error.fault === "pastLength" && !dialect.endsAtLength) {
          await store.release(caller);
        } else error.upload = upload;
      }
      throw error;
    }
    hasAppended = true;
    return upload;
  });
  const settled = await finishIfWhole(upload, context);
  if (!settled.isFinished) {
    // If the store has lost a packet, the upload is behind the offset that this call reached.
    if (settled !== upload) throw wrongOffset(settled, terms.offset);
    return dialect.acknowledge(await withExpiry(settled, context), offer);
  }
  return hasAppended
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

/** tus tells the expiry in every reply to a PATCH, a refusal too. */
async function addExpiry(
  error: unknown,
  { store, caller }: UploadContext,
): Promise<never> {
  if (!(error instanceof SplitError)) throw error;
  const held = await store.inspect!(caller).catch(ignore);
  if (typeof held === "object" && held.state === "receiving") {
    (error as UploadRefusal).expiresAt = held.expiresAt;
  }
  throw error;
}

async function ask(method: string, context: UploadContext): Promise<Response> {
  const { dialect, offer, queue, caller } = context;
  const upload = await queue.run(caller, "asks", () => takeOver(context));
  const settling = finishIfWhole(upload, context, Date.now() + LONGEST_HEAD_MS);
  const settled = await within(settling, LONGEST_HEAD_MS);
  if (!settled) throw stillRunning();
  return dialect.describe(settled, method, offer);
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

/** Fetches the upload's expiry anew, since each packet has put it off. */
async function withExpiry(
  upload: UnfinishedUpload,
  context: UploadContext,
): Promise<UnfinishedUpload> {
  const held = receiving(await context.store.inspect!(context.caller), context);
  return { ...upload, expiresAt: held?.expiresAt ?? upload.expiresAt };
}
