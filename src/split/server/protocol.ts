// The protocol's rules: what each call does, and what it is told.
import { codingOf } from "../../internal/http.ts";
import { SplitError } from "../../engine/error.ts";
import type {
  SplitCommitment,
  SplitWholeRequest,
} from "../../stores/contract.ts";
import { canResume } from "../../stores/conventions.ts";
import { formatEnvelope } from "../wire/envelope.ts";
import {
  isResumable,
  lengthInKey,
  type PacketCall,
  parseCall,
  type Query,
  type SealCall,
  withoutExtras,
} from "../wire/query.ts";
import { announce } from "./announce.ts";
import type { SplitContext } from "./context.ts";
import { readBody } from "../../engine/read_body.ts";
import {
  hasCredentialsOf,
  headOfCall,
  joinHeads,
  type RequestHead,
} from "../../engine/head.ts";
import {
  type Binding,
  credentialsPrint,
  needsBinding,
  refuseUnlessScripted,
} from "../../engine/other_sites.ts";
import { pollRun } from "../../engine/poll_run.ts";
import type { RunPlan } from "../../engine/produce_answer.ts";
import { receivePacket } from "./receive.ts";
import { release } from "./release.ts";
import { seal } from "../../engine/intake.ts";
import { refuse } from "../../engine/refusals.ts";
import { fingerprintRequest, sendList, takeOver } from "./resume.ts";
import { lostAnswer, runHandler } from "../../engine/run_handler.ts";
import {
  sendAnswerTo,
  sendBatch,
  sendPacket,
  sendStatus,
} from "./send_answer.ts";
import { sendKept, sendRefusal } from "./unstored_answer.ts";

/** Replies to one call. Throws a `SplitError` for the client to be told. */
export async function replyToCall(
  query: Query,
  context: SplitContext,
): Promise<Response> {
  const { store, caller } = context;
  const call = parseCall(query, caller.key !== undefined && canResume(store));
  switch (call.kind) {
    case "packet":
      return await takePacket(call, query.url, context);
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
      await release(call.responseId, query.url, context);
      return formatEnvelope({ status: "released", keyed: true });
  }
}

async function takePacket(
  call: PacketCall,
  url: string,
  context: SplitContext,
): Promise<Response> {
  const { request, caller } = context;
  refuseUnlessScripted(request);
  // Most packets neither open nor finish their request, and need no head.
  let head: RequestHead | undefined;
  const ownHead = (): RequestHead =>
    head ??= headOfCall(request, withoutExtras(url, call));
  const progress = await receivePacket(call, ownHead, context);
  if (typeof progress === "object" && "httpStatus" in progress) {
    return sendRefusal(progress, context);
  }
  // A client that sends a body which is encoded already knows only that length.
  const mayBeEncoded = call.count === 1 && codingOf(request.headers);
  return await replyToProgress(progress, context, {
    headFrom: (opened) => joinHeads(opened!, ownHead()),
    length: mayBeEncoded ? undefined : lengthInKey(caller.key),
    notes: {},
  });
}

/** Closes an open count. The handler sees this call's headers, since the opening call's may be days old. */
async function closeRequest(
  call: SealCall,
  url: string,
  context: SplitContext,
): Promise<Response> {
  const { request, caller } = context;
  refuseUnlessScripted(request);
  const problem = "A call with maxPackets=end must have no body";
  await readBody(context, { problem }, ({ length }) => {
    if (length > 0) throw new SplitError(problem, { status: 400 });
  });
  const { requestId, count } = call;
  const notes = isResumable(caller.key)
    ? { request: await fingerprintRequest(count, context), requestId }
    : {};
  return await replyToProgress(await seal(call, context), context, {
    headFrom: () => headOfCall(request, url),
    isResumable: isResumable(caller.key),
    length: lengthInKey(caller.key),
    notes,
  });
}

async function replyToProgress(
  progress: SplitCommitment,
  context: SplitContext,
  plan: RunPlan,
): Promise<Response> {
  if (typeof progress === "number") {
    return formatEnvelope({
      status: "incomplete",
      id: progress,
      ...announce(context),
    });
  }
  if (progress === "whole") {
    return await awaitOtherRun(context, plan.notes.requestId);
  }
  if (typeof progress === "string") throw refuse(progress, context.limits);
  const notes = { ...plan.notes, binding: await bindingFor(progress, context) };
  const outcome = await runHandler(progress, { ...plan, notes }, context);
  if (typeof outcome === "object") {
    return outcome.needsCredentials
      ? sendRefusal(outcome.answer, context)
      : sendKept(outcome, context);
  }
  return await sendPacket(context, 0, outcome).catch((error) => {
    throw lostAnswer(error, context);
  });
}

async function bindingFor(
  { head }: SplitWholeRequest,
  { request, caller: { key, limits } }: SplitContext,
): Promise<Binding | undefined> {
  if (!needsBinding(request)) return undefined;
  // Without a key, a bucket derives the answer's id from the request's, which
  // the call that opened the request was told.
  const isIdSecret = limits.ids === "random" &&
    (key !== undefined || hasCredentialsOf(JSON.parse(head), request));
  return { credentials: await credentialsPrint(request), isIdSecret };
}

/** Waits for the run that an earlier call began, which may end without an answer. */
async function awaitOtherRun(
  context: SplitContext,
  requestId?: number,
): Promise<Response> {
  const { store, caller } = context;
  const state = caller.mayReopen && await pollRun(async () => {
    const held = await store.inspect!(caller);
    return typeof held === "string" ? held : held.state;
  }, context);
  if (state !== "receiving") return await sendAnswerTo(context, requestId);
  const message =
    "The handler did nothing. The request is kept for another try";
  throw new SplitError(message, { status: 503 });
}
