// Frees a transfer for its client.
import { headOfCall } from "../../engine/head.ts";
import { wouldAdmit } from "../../engine/screen.ts";
import { isResumable } from "../wire/query.ts";
import type { SplitContext } from "./context.ts";
import { hasAnswer } from "./send_answer.ts";

/** Ends the caller's transfer, unless the call to `url` has no right to. */
export async function release(
  responseId: number | undefined,
  url: string,
  context: SplitContext,
): Promise<void> {
  const { beforeUpload, store, caller, request } = context;
  if (responseId !== undefined && isResumable(caller.key)) {
    // Such a key may be used again, and a late release must spare its next transfer.
    if (!await hasAnswer(context, responseId)) return;
  } else if (
    beforeUpload && await store.inspect?.(caller) === "unknownRequest"
  ) {
    // A release that finds nothing leaves a marker, in case it has overtaken the
    // first packet. A caller whom the hook refuses must not store even that.
    if (!await wouldAdmit(headOfCall(request, url), context)) return;
  }
  await store.release(caller);
}
