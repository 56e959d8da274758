// An upload is a transfer with an open count, whose packets are only ever appended.
// docs/resumable.md describes what is stored.
import { delay } from "../internal/std.ts";
import { Intake, seal } from "../engine/intake.ts";
import type { Context } from "../engine/options.ts";
import type { Head } from "../engine/rebuild_request.ts";
import { refuse } from "../engine/refusals.ts";
import { runHandler } from "../engine/run_handler.ts";
import type { SplitHolding, SplitRefusal } from "../stores/contract.ts";
import type { Dialect, Offer } from "./dialect.ts";
import { concludeUpload, readReceipt } from "./receipt.ts";
import { Refusal, unknownUpload } from "./refusal.ts";
import type { Facts, Finished, Unfinished } from "./state.ts";
import type { CallQueue } from "./call_queue.ts";

/** All that is known while one request of either protocol is answered. */
export interface UploadContext extends Context {
  dialect: Dialect;
  offer: Offer;
  turns: CallQueue;
}

const FORMAT_VERSION = 1;
const LONGEST_POLL_MS = 200;

/** Stores a new upload, with an empty first packet. */
export async function create(
  head: Head,
  facts: Facts,
  context: Context,
): Promise<Unfinished> {
  const intake = new Intake(context);
  const text = JSON.stringify({
    ...head,
    upload: { version: FORMAT_VERSION, ...facts },
  });
  try {
    const admission = await intake.admit({
      index: 0,
      count: Infinity,
      head: text,
    });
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

/** The tag of a packet: what the upload knew of its end when it came. */
export function tagOf(
  length: number | undefined,
  isMarkedComplete: boolean,
): string {
  return `${length ?? ""}${isMarkedComplete ? "." : ""}`;
}

/** Shuts out any earlier request. Gives nothing if the upload no longer takes bytes. */
export async function takeOver(
  context: Context,
): Promise<Unfinished | undefined> {
  const { store, caller } = context;
  const taken = await store.takeOver!(caller, { trim: true });
  // It may have left a receipt, for which `settle` looks.
  const held = taken === "unknownRequest"
    ? undefined
    : receiving(taken, context);
  if (!held) return undefined;
  const { requestId, count, bytes: offset, expiresAt } = held;
  const { version, length, metadata }: Facts & { version: number } =
    JSON.parse(held.head).upload;
  if (version !== FORMAT_VERSION) {
    throw new Error(
      `An upload is stored in format ${version}, and this release reads ${FORMAT_VERSION}`,
    );
  }
  const range = { start: Math.max(count - 1, 0), end: count };
  const tail = receiving(await store.inspect!(caller, range), context);
  // Another server may have completed it since.
  if (!tail) return undefined;
  const [, said, mark] = /^(\d*)(\.?)$/.exec(tail.packets[0]?.[2] ?? "") ?? [];
  return {
    isFinished: false,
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

/** Whether only the handler's run is missing. */
export function isWhole(
  upload: Unfinished,
  { endsAtLength }: Dialect,
): boolean {
  return endsAtLength
    ? upload.offset === upload.length
    : upload.isMarkedComplete;
}

/**
 * Runs the handler if the upload is whole, or waits for a run that has begun.
 * So a server that died just before the run leaves it to the next request.
 */
export async function settle(
  upload: Unfinished | undefined,
  context: UploadContext,
  deadline = Infinity,
): Promise<Unfinished | Finished> {
  const { store, caller, request, dialect } = context;
  for (let wait = 2;; wait *= 2) {
    if (upload && !isWhole(upload, dialect)) return upload;
    const whole = upload && await seal(upload, context);
    if (typeof whole === "object") {
      const facts: Facts = { length: whole.bytes, metadata: upload!.metadata };
      await runHandler(whole, context, facts);
    }
    const held = await store.inspect!(caller);
    if (typeof held === "string") return await recall(held, context);
    if (held.state === "answered") {
      const first = await store.read(caller, 0);
      if (typeof first === "string") return await recall(first, context);
      return await concludeUpload(first, context);
    }
    if (Date.now() >= deadline || request.signal.aborted) throw stillRunning();
    await delay(Math.min(wait, LONGEST_POLL_MS));
    // Another request may have taken over between our last packet and the seal.
    upload = held.state === "receiving" ? await takeOver(context) : undefined;
  }
}

/** For a request that cannot wait for the handler any longer. */
export function stillRunning(): Refusal {
  return new Refusal(
    503,
    "The upload has arrived, and its handler is still at work",
  );
}

/** Gives what is left of an upload that the store no longer has, or throws. */
async function recall(
  refusal: SplitRefusal | "running",
  context: Context,
): Promise<Finished> {
  const upload = await readReceipt(context);
  if (!upload) throw gone(refusal, context);
  return upload;
}

function gone(refusal: SplitRefusal | "running", { limits }: Context): Error {
  return refusal === "interrupted" ? refuse(refusal, limits) : unknownUpload();
}
