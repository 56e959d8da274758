// The protocol's rules: what each call does, and what it is told.
import { SplitError } from "../../engine/error.ts";
import type { SplitCommitment } from "../../stores/contract.ts";
import { canResume } from "../../stores/conventions.ts";
import { formatEnvelope } from "../wire/envelope.ts";
import type { RequestPrint } from "../../engine/fingerprint.ts";
import {
  isResumable,
  parseCall,
  type Query,
  type SealCall,
} from "../wire/query.ts";
import { announce } from "./announce.ts";
import type { SplitContext } from "./context.ts";
import { readBody } from "../../engine/read_body.ts";
import { describeHead } from "../../engine/rebuild_request.ts";
import { receivePacket } from "./receive.ts";
import { seal } from "../../engine/intake.ts";
import { refuse } from "../../engine/refusals.ts";
import { fingerprintRequest, sendList, takeOver } from "./resume.ts";
import { lostAnswer, runHandler } from "../../engine/run_handler.ts";
import { sendBatch, sendPacket, sendStatus } from "./send_answer.ts";

/** Replies to one call. Throws a `SplitError` for the client to be told. */
export async function replyToCall(
  query: Query,
  context: SplitContext,
): Promise<Response> {
  const { store, caller } = context;
  const call = parseCall(query, caller.key !== undefined && canResume(store));
  switch (call.kind) {
    case "packet":
      return await replyToProgress(
        await receivePacket(call, query.url, context),
        context,
      );
    case "seal":
      return await closeRequest(call, query.url, context);
    case "response":
      return call.batch
        ? await sendBatch(context, call.index, call.responseId, call.batch)
        : await sendPacket(context, call.index, call.responseId);
    case "status":
      return await sendStatus(context);
    case "resume":
      return await takeOver(context);
    case "list":
      return await sendList(context, call.index);
    case "release":
      await store.release(caller);
      return formatEnvelope({ status: "released", keyed: true });
  }
}

/** Closes an open count. The handler sees this call's headers, since the opening call's may be days old. */
async function closeRequest(
  call: SealCall,
  url: string,
  context: SplitContext,
): Promise<Response> {
  const { request, caller } = context;
  const problem = "A call with maxPackets=end must have no body";
  await readBody(context, { problem }, ({ length }) => {
    if (length > 0) throw new SplitError(problem, { status: 400 });
  });
  const print = isResumable(caller.key)
    ? await fingerprintRequest(call.count, context)
    : undefined;
  const progress = await seal(call, context);
  if (typeof progress === "object") progress.head = describeHead(request, url);
  return await replyToProgress(progress, context, print);
}

async function replyToProgress(
  progress: SplitCommitment,
  context: SplitContext,
  print?: RequestPrint,
): Promise<Response> {
  if (typeof progress === "number") {
    return formatEnvelope({
      status: "incomplete",
      id: progress,
      ...announce(context),
    });
  }
  if (progress === "whole") return await sendPacket(context, 0);
  if (typeof progress === "string") throw refuse(progress, context.limits);
  const responseId = await runHandler(progress, context, print);
  return await sendPacket(context, 0, responseId).catch((error) => {
    throw lostAnswer(error, context);
  });
}
