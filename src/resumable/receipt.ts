// What a full store keeps of a finished upload, so that its client never sends it again.
import { fromBase64, toBase64 } from "../internal/bytes.ts";
import type { Context } from "../engine/options.ts";
import type { RunSummary } from "../engine/produce_answer.ts";
import type { SplitAnswerPacket } from "../stores/contract.ts";
import { MAX_RECEIPT_LENGTH } from "../stores/conventions.ts";
import { readAnswer } from "./answer.ts";
import { UploadRefusal } from "./refusal.ts";
import type { FinishedUpload, UploadFacts } from "./state.ts";

/** The automatic retries of Uppy and tus-js-client are over well within this time. */
const TOLD_FAILURE_LIFE_MS = 60_000;

/** The whole answer, with its body in base64, or else only how the upload ended. */
type Receipt =
  | { summary: string; body: string }
  | { length: number; status: number; hasSucceeded?: boolean };

/**
 * Gives the upload whose answer starts with `first`, and leaves its receipt with
 * the store. No reply proves that the client got the answer, so the store may
 * drop it at once only if the receipt has all of it.
 */
export async function concludeUpload(
  first: SplitAnswerPacket,
  context: Context,
): Promise<FinishedUpload> {
  const { store, caller } = context;
  const upload = readAnswer(first, context);
  if (!caller.leavesReceipt) return upload;
  const { summary, count, packet } = first;
  const whole = count === 1 && packet.length < MAX_RECEIPT_LENGTH &&
    JSON.stringify({ summary, body: toBase64(packet) } satisfies Receipt);
  const isWhole = whole !== false && whole.length <= MAX_RECEIPT_LENGTH;
  const { length, answer: { status }, hasSucceeded } = upload;
  const outcome = { length, status, hasSucceeded };
  const text = isWhole ? whole : JSON.stringify(outcome satisfies Receipt);
  // The answer is safe without a receipt, and the next call leaves one.
  const receipt = { text, isWhole };
  await store.leaveReceipt!(caller, receipt).catch(context.report);
  return { ...upload, receipt };
}

/**
 * Notes that this call's reply will carry the upload's answer. A failure then
 * ends the upload soon, so that the client can send the same file anew.
 */
export async function noteTold(
  upload: FinishedUpload,
  { store, caller, request, report }: Context,
): Promise<FinishedUpload> {
  const { hasSucceeded, receipt } = upload;
  if (hasSucceeded || !receipt || request.signal.aborted) return upload;
  const lifeMs = TOLD_FAILURE_LIFE_MS;
  await store.leaveReceipt!(caller, { ...receipt, lifeMs }).catch(report);
  return upload;
}

/** Gives the upload if a full store has dropped it, and has kept its receipt. */
export async function readReceipt(
  context: Context,
): Promise<FinishedUpload | undefined> {
  const text = await context.store.receipt?.(context.caller);
  if (!text) return undefined;
  const receipt: Receipt = JSON.parse(text);
  if ("summary" in receipt) {
    const { summary, body } = receipt;
    const packet = fromBase64(body);
    const upload = readAnswer({ id: 0, count: 1, summary, packet }, context);
    return { ...upload, receipt: { text, isWhole: true } };
  }
  const { length, status, hasSucceeded = status < 300 } = receipt;
  const summary: RunSummary = {
    status: 410,
    message:
      `The handler answered ${status}, but the full store has dropped that answer`,
    request: { length } satisfies UploadFacts,
  };
  const packet = new Uint8Array();
  const gone = { id: 0, count: 1, summary: JSON.stringify(summary), packet };
  return {
    ...readAnswer(gone, context),
    hasSucceeded,
    receipt: { text, isWhole: false },
  };
}

/**
 * Turns the 404 of an append into 409 if its upload gave way in a full store.
 * tus-js-client gives up on the first. On the second it sends HEAD, and starts again.
 */
export async function explainLoss(
  error: unknown,
  { store, caller }: Context,
): Promise<never> {
  const isUnknown = error instanceof UploadRefusal && error.status === 404;
  if (!isUnknown || await store.receipt?.(caller) !== "") throw error;
  throw new UploadRefusal(
    409,
    "The full store has dropped the upload: start again",
  );
}
