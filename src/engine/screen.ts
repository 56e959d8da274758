// Asks `beforeUpload` whether a request may be stored, and may reach the handler.
import { show } from "../internal/check_option.ts";
import { ignore } from "../internal/errors.ts";
import { isReadMethod } from "../internal/http.ts";
import { SplitError } from "./error.ts";
import { isSameHead, type RequestHead, requestOfHead } from "./head.ts";
import type { Context } from "./options.ts";
import { readBody } from "./read_body.ts";
import { readShortAnswer, type ShortAnswer } from "./short_answer.ts";

/** A client that is still sending when the connection closes may never see the reply. */
const MOST_DISCARDED_BYTES = 16_000_000;

/**
 * Screens the call that opens a transfer. Gives the refusal, or else notes the
 * approval in `head`. Throws a 500 if `beforeUpload` fails.
 */
export async function screenOpening(
  head: RequestHead,
  length: number | undefined,
  context: Context,
): Promise<ShortAnswer | undefined> {
  if (!context.beforeUpload) return;
  try {
    const refusal = await ask(head, length, context);
    if (!refusal) return void (head.approval = { by: context.id, length });
    const answer = await readShortAnswer(refusal);
    await discardBody(context);
    return answer;
  } catch (error) {
    await discardBody(context);
    throw error;
  }
}

/**
 * Screens a whole request, unless this wrapper has approved the same one when it
 * was `opened`. Gives the refusal.
 */
export async function screenWhole(
  head: RequestHead,
  opened: RequestHead | undefined,
  length: number,
  context: Context,
): Promise<Response | undefined> {
  if (!context.beforeUpload) return;
  const isApproved = opened?.approval?.by === context.id &&
    (opened.approval.length ?? length) === length && isSameHead(opened, head);
  if (!isApproved) return await ask(head, length, context);
}

/** Whether `beforeUpload` would let `head` in. Throws a 500 if it fails. */
export async function wouldAdmit(
  head: RequestHead,
  context: Context,
): Promise<boolean> {
  const refusal = context.beforeUpload && await ask(head, undefined, context);
  refusal?.body?.cancel().catch(ignore);
  return !refusal;
}

async function ask(
  head: RequestHead,
  length: number | undefined,
  { beforeUpload, report }: Context,
): Promise<Response | undefined> {
  const headers = new Headers(head.headers);
  if (length !== undefined && !isReadMethod(head.method)) {
    headers.set("content-length", String(length));
  }
  try {
    const verdict = await beforeUpload!(requestOfHead(head, { headers }));
    if (verdict === undefined || verdict === null) return;
    if (verdict.status >= 200) return verdict;
    // A hook that returns `false` means to refuse, so no other value lets a request in.
    throw new TypeError(
      `beforeUpload must return a Response or nothing: got ${show(verdict)}`,
    );
  } catch (error) {
    report(error);
    throw new SplitError("The server could not check the upload", {
      status: 500,
    });
  }
}

async function discardBody(context: Context): Promise<void> {
  let bytes = 0;
  await readBody(context, { problem: "" }, ({ length }) => {
    if ((bytes += length) > MOST_DISCARDED_BYTES) throw new RangeError();
  }).catch(ignore);
}
