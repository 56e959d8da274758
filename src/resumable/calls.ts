// What each request of either protocol does: create, ask, append or cancel.
import { ignore } from "../internal/errors.ts";
import { declaredBytes } from "../internal/http.ts";
import { within } from "../internal/time.ts";
import { SplitError } from "../engine/error.ts";
import { readBody } from "../engine/read_body.ts";
import { UNKNOWN_REQUEST } from "../engine/refusals.ts";
import { Appender, BROKE_OFF, checkAddition } from "./append.ts";
import { headOf } from "./head.ts";
import { explainLoss } from "./receipt.ts";
import { locationOf, type UploadCall } from "./recognise.ts";
import { Refusal, wrongOffset } from "./refusal.ts";
import { CutOff } from "./call_queue.ts";
import {
  create,
  isWhole,
  receiving,
  settle,
  stillRunning,
  takeOver,
  type UploadContext,
} from "./upload.ts";
import type { Unfinished } from "./state.ts";

/** A proxy that gave up on a HEAD would make some clients start again. */
const LONGEST_HEAD_MS = 20_000;

/** Answers one request. Throws a `SplitError` for the client to be told. */
export async function answerCall(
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
  throw new Refusal(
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
  const addition = dialect.readCreation(request.headers);
  const length = checkAddition({ offset: 0 }, addition, context);
  const metadata = request.headers.get("upload-metadata") || undefined;
  const head = headOf(request, method, { isEncoded: !dialect.endsAtLength });
  const upload = await create(head, { length, metadata }, context);
  try {
    await new Appender(upload, addition, context).run();
  } catch (error) {
    // Without its URL, nobody can come back for it.
    await store.release(caller).catch(ignore);
    throw error;
  }
  const location = locationOf(request.url, id);
  const settled = await settle(upload, context);
  return settled.isFinished
    ? dialect.conclude(settled, location)
    : dialect.acknowledge(await withExpiry(settled, context), offer, location);
}

async function append(context: UploadContext): Promise<Response> {
  const { request, dialect, offer, turns, caller, store } = context;
  const addition = dialect.readAppend(request.headers);
  let hasAppended = false;
  const upload = await turns.take(caller, false, async (cut) => {
    const upload = await takeOver(context);
    if (!upload || isWhole(upload, dialect)) return upload;
    if (addition.offset !== upload.offset) {
      throw wrongOffset(upload, addition.offset);
    }
    try {
      await new Appender(upload, addition, context).run(cut);
    } catch (error) {
      if (!(error instanceof SplitError)) throw error;
      if (error instanceof CutOff || error.message === UNKNOWN_REQUEST) {
        // This throws if the upload was cancelled, and not taken over.
        const held = receiving(await store.inspect!(caller), context);
        if (!held) return undefined;
        throw Object.assign(new CutOff(false), {
          upload: { offset: held.bytes },
          provided: addition.offset,
        });
      }
      if (error instanceof Refusal) {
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
  const settled = await settle(upload, context);
  if (!settled.isFinished) {
    // A store that has lost a packet is short of the offset that this request reached.
    if (settled !== upload) throw wrongOffset(settled, addition.offset);
    return dialect.acknowledge(await withExpiry(settled, context), offer);
  }
  return hasAppended
    ? dialect.conclude(settled)
    : dialect.repeat(settled, addition.offset, await bringsBytes(context));
}

/** A body of undeclared length has to be read to tell. */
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
    (error as Refusal).expiresAt = held.expiresAt;
  }
  throw error;
}

async function ask(method: string, context: UploadContext): Promise<Response> {
  const { dialect, offer, turns, caller } = context;
  const upload = await turns.take(caller, true, () => takeOver(context));
  const settling = settle(upload, context, Date.now() + LONGEST_HEAD_MS);
  const settled = await within(settling, LONGEST_HEAD_MS);
  if (!settled) throw stillRunning();
  return dialect.describe(settled, method, offer);
}

function cancel(context: UploadContext): Promise<Response> {
  const { dialect, turns, caller, store } = context;
  return turns.take(caller, false, async () => {
    const held = await store.inspect!(caller);
    const hasLeftTrace = held === "interrupted" ||
      await store.receipt?.(caller) !== undefined;
    if (!hasLeftTrace) receiving(held, context);
    await store.release(caller);
    return dialect.confirmEnd();
  });
}

/** Each packet has moved the expiry on. */
async function withExpiry(
  upload: Unfinished,
  context: UploadContext,
): Promise<Unfinished> {
  const held = receiving(await context.store.inspect!(context.caller), context);
  return { ...upload, expiresAt: held?.expiresAt ?? upload.expiresAt };
}
