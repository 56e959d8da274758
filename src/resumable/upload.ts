// An upload is a transfer with an open count, whose packets are only ever appended.
// docs/resumable.md describes what is stored.
import { Capacity } from "../engine/capacity.ts";
import { pollRun } from "../engine/poll_run.ts";
import { Intake, seal } from "../engine/intake.ts";
import type { Context } from "../engine/options.ts";
import type { RequestHead } from "../engine/head.ts";
import { takenBodies } from "../engine/rebuild_request.ts";
import { refuse } from "../engine/refusals.ts";
import { type KeptRequest, runHandler } from "../engine/run_handler.ts";
import { toResponse } from "../engine/short_answer.ts";
import type { SplitHolding, SplitRefusal } from "../stores/contract.ts";
import { asFailure } from "./answer.ts";
import type { Dialect, Offer } from "./dialect.ts";
import { headForRun } from "./head_for_run.ts";
import { concludeUpload, readReceipt } from "./receipt.ts";
import { unknownUpload, UploadRefusal } from "./refusal.ts";
import {
  type FinishedUpload,
  isWhole,
  type RunFacts,
  type UnfinishedUpload,
  type UploadFacts,
} from "./state.ts";
import type { CallQueue } from "./call_queue.ts";

/** All that the server knows while it replies to one call of tus or the draft. */
export interface UploadContext extends Context {
  dialect: Dialect;
  offer: Offer;
  queue: CallQueue;
  /** Gives the value of the option of that name for this call. */
  publicUrl(): unknown;
  /** Calls the option of that name, with this call's extra arguments. */
  sendInterim?(status: number, headers: Record<string, string>): unknown;
}

type StoredHead = RequestHead & { upload: UploadFacts & { version: number } };

const FORMAT_VERSION = 1;

/** A killed server loses the packet that it was taking in, so each is committed at this size, unless it has a checksum. */
export const PACKET_BYTES = 8 * 1024 * 1024;

/** Stores a new upload, with an empty first packet. */
export async function create(
  creating: RequestHead,
  facts: UploadFacts,
  context: Context,
): Promise<UnfinishedUpload> {
  const head = { ...creating, upload: { version: FORMAT_VERSION, ...facts } };
  const capacity = capacityOf({ ...facts, head, count: 1, offset: 0 }, context);
  const intake = new Intake(context, capacity);
  const admission = await intake.admit({
    index: 0,
    offset: 0,
    count: Infinity,
    head: JSON.stringify(head),
  });
  try {
    const requestId = admission === "admitted"
      ? await intake.commit()
      : admission;
    if (typeof requestId !== "number") {
      throw refuse(requestId as SplitRefusal, context.limits);
    }
    const { idleTimeoutMs, maxLifetimeMs } = context.limits;
    const expiresAt = Date.now() + Math.min(idleTimeoutMs, maxLifetimeMs);
    return {
      isFinished: false,
      head,
      requestId,
      count: 1,
      offset: 0,
      isMarkedComplete: false,
      expiresAt,
      ...facts,
    };
  } catch (error) {
    await intake.abandon(error);
    throw error;
  }
}

/** Gives the most bytes that an upload can have. Throws if it is known to have more. */
export function capacityOf(
  { head, count, offset, length = offset }: Pick<
    UnfinishedUpload,
    "head" | "count" | "offset" | "length"
  >,
  context: Context,
): Capacity {
  const toCome = Math.max(Math.ceil((length - offset) / PACKET_BYTES), 1);
  const capacity = new Capacity(context, JSON.stringify(head), count + toCome);
  capacity.check(length);
  return capacity;
}

/** A packet's tag records the upload's length, if known by then, and whether the packet is the last. */
export function tagOf(
  length: number | undefined,
  isMarkedComplete: boolean,
): string {
  return `${length ?? ""}${isMarkedComplete ? "." : ""}`;
}

/** Shuts out any earlier call, and says where the upload stands. Gives nothing if the upload no longer takes bytes. */
export async function takeOver(
  context: Context,
): Promise<UnfinishedUpload | undefined> {
  const { store, caller } = context;
  const taken = await store.takeOver!(caller, { trim: true });
  // An unknown upload may have left a receipt, which `finishIfWhole` looks for.
  const held = taken === "unknownRequest"
    ? undefined
    : receiving(taken, context);
  if (!held) return undefined;
  const { requestId, count, bytes: offset, expiresAt } = held;
  const head: StoredHead = JSON.parse(held.head);
  const { version, length, metadata } = head.upload;
  if (version !== FORMAT_VERSION) {
    throw new Error(
      `An upload is stored in format ${version}, and this release reads ${FORMAT_VERSION}`,
    );
  }
  const range = { start: Math.max(count - 1, 0), end: count };
  const tail = receiving(await store.inspect!(caller, range), context);
  // Another server may have completed the upload since.
  if (!tail) return undefined;
  const [, said, mark] = /^(\d*)(\.?)$/.exec(tail.packets[0]?.[2] ?? "") ?? [];
  return {
    isFinished: false,
    head,
    requestId,
    count,
    offset,
    length: said ? Number(said) : length,
    metadata,
    isMarkedComplete: mark === ".",
    expiresAt,
  };
}

/** Gives what is held if the upload takes bytes. Throws if it is gone. */
export function receiving(
  held: SplitHolding | SplitRefusal,
  context: Context,
): Extract<SplitHolding, { state: "receiving" }> | undefined {
  if (typeof held === "string") throw gone(held, context);
  return held.state === "receiving" ? held : undefined;
}

/** Fetches the upload's expiry anew, since each packet has put it off. */
export async function withExpiry(
  upload: UnfinishedUpload,
  context: Context,
): Promise<UnfinishedUpload> {
  const held = receiving(await context.store.inspect!(context.caller), context);
  return { ...upload, expiresAt: held?.expiresAt ?? upload.expiresAt };
}

/**
 * Runs the handler if the upload is whole, or waits for a run that has begun.
 * Every call does this, so if a server dies just before the run, the next call starts it.
 * A call runs the handler at most once, and not at all without `mayRun`.
 */
export async function finishIfWhole(
  upload: UnfinishedUpload | undefined,
  context: UploadContext,
  { deadline = Infinity, mayRun = true } = {},
): Promise<UnfinishedUpload | FinishedUpload> {
  const { store, caller, dialect } = context;
  let wasReceiving = false;
  const found = await pollRun(
    async () => {
      // Another call may have taken over between our last packet and the seal.
      if (wasReceiving) upload = await takeOver(context);
      if (upload && !(mayRun && isWhole(upload, dialect))) return upload;
      const kept = upload && await sealAndRun(upload, context);
      if (kept) {
        return { ...upload!, failure: asFailure(toResponse(kept.answer), 503) };
      }
      const held = await store.inspect!(caller);
      if (typeof held === "string") return await recall(held, context);
      [upload, wasReceiving] = [undefined, held.state === "receiving"];
      if (held.state !== "answered") return "running";
      const first = await store.read(caller, 0);
      return typeof first === "string"
        ? await recall(first, context)
        : await concludeUpload(first, context);
    },
    context,
    deadline,
  );
  if (found === "running") throw stillRunning();
  return found;
}

/** Gives something only if this call's run has left the upload kept. */
async function sealAndRun(
  upload: UnfinishedUpload,
  context: Context,
): Promise<KeptRequest | undefined> {
  // A call that may not start the run is refused first, so that it costs nothing.
  const head = headForRun(upload.head, context.request);
  const whole = await seal(upload, context);
  if (typeof whole !== "object") return undefined;
  const facts: RunFacts = { length: whole.bytes, metadata: upload.metadata };
  const handle = async (request: Request): Promise<Response> => {
    const { body } = request;
    const answer = await context.handle(request);
    if (answer?.status === 303) {
      // `bodyUsed` is also true of a body that was cancelled, or put in another Request.
      facts.wasRead = body !== null && takenBodies.has(body);
    }
    return answer;
  };
  const plan = {
    headFrom: () => head,
    isResumable: true,
    notes: { request: facts },
  };
  const outcome = await runHandler(whole, plan, { ...context, handle });
  return typeof outcome === "object" ? outcome : undefined;
}

/** The refusal for a call that cannot wait for the handler any longer. */
export function stillRunning(): UploadRefusal {
  return new UploadRefusal(
    503,
    "The upload has arrived, and its handler is still at work",
  );
}

/** Gives what is left of an upload that the store no longer has, or throws. */
async function recall(
  refusal: SplitRefusal | "running",
  context: Context,
): Promise<FinishedUpload> {
  const upload = await readReceipt(context);
  if (!upload) throw gone(refusal, context);
  return upload;
}

function gone(refusal: SplitRefusal | "running", { limits }: Context): Error {
  return refusal === "interrupted" ? refuse(refusal, limits) : unknownUpload();
}
