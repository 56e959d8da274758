// The call that creates an upload.
import { ignore } from "../internal/errors.ts";
import { declaredBytes } from "../internal/http.ts";
import { screenOpening } from "../engine/screen.ts";
import { toResponse } from "../engine/short_answer.ts";
import { appendBody, checkAppend } from "./append.ts";
import { headOf } from "./head.ts";
import { locationOf } from "./location.ts";
import { noteTold } from "./receipt.ts";
import type { UnfinishedUpload } from "./state.ts";
import {
  create,
  finishIfWhole,
  type UploadContext,
  withExpiry,
} from "./upload.ts";

/** Creates the upload `id`, unless `beforeUpload` refuses it, and takes the call's bytes. */
export async function start(
  id: string,
  method: string,
  context: UploadContext,
): Promise<Response> {
  const { request, dialect, offer, store, caller, queue } = context;
  const terms = dialect.readCreation(request.headers);
  const length = checkAppend({ offset: 0 }, terms, context);
  const metadata = request.headers.get("upload-metadata") || undefined;
  const isEmpty = !request.body || declaredBytes(request.headers) === 0;
  const head = headOf(request, method, {
    isEncoded: !dialect.endsAtLength,
    mayBeForm: !dialect.endsAtLength && !isEmpty,
  });
  const location = await locationOf(id, context.publicUrl, context);
  const refusal = await screenOpening(head, length, context);
  if (refusal) return dialect.relay(toResponse(refusal));

  const created = await create(head, { length, metadata }, context);
  const upload = await queue.run(caller, "replaces", async (cut) => {
    const isAnnounced = await announce(created, location, context);
    try {
      return await appendBody(created, { ...terms, offset: 0 }, cut, context);
    } catch (error) {
      // A client that has not learnt the upload's URL cannot come back.
      if (!isAnnounced) await store.release(caller).catch(ignore);
      throw error;
    }
  });
  const settled = await finishIfWhole(upload, context);
  if (settled.isFinished) {
    return dialect.conclude(await noteTold(settled, context), location);
  }
  return settled.failure
    ? dialect.postpone(settled, settled.failure, location)
    : dialect.acknowledge(await withExpiry(settled, context), offer, location);
}

/** Tells the upload's URL in a 104, if the client and the host allow it. */
async function announce(
  upload: UnfinishedUpload,
  location: string,
  { dialect, request, offer, sendInterim, report }: UploadContext,
): Promise<boolean> {
  const headers = dialect.announce?.(upload, offer, request.headers);
  if (!headers || !sendInterim) return false;
  try {
    await sendInterim(104, { ...headers, location });
    return true;
  } catch (error) {
    // The upload can succeed without the 104.
    report(error);
    return false;
  }
}
