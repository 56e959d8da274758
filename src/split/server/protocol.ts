// The protocol's rules: what each call does, and what it is told.
import { ignore } from "../../internal/errors.ts";
import { SplitError } from "../error.ts";
import type { SplitCommitment } from "../store/contract.ts";
import { formatEnvelope } from "../wire/envelope.ts";
import { type PacketCall, parseCall, type Query } from "../wire/query.ts";
import { announce } from "./announce.ts";
import type { Context } from "./options.ts";
import { checkPacketHeaders, readPacket } from "./read_packet.ts";
import { refuse, tooLarge } from "./refusals.ts";
import { describeHead, runHandler } from "./run_handler.ts";
import { sendPacket, sendRun, sendStatus } from "./send_answer.ts";

/** Answers one call. Throws a `SplitError` for the client to be told. */
export async function answerCall(
  query: Query,
  context: Context,
): Promise<Response> {
  const { store, caller } = context;
  const call = parseCall(query);
  if (call.kind === "release") {
    await store.release(caller);
    return formatEnvelope({ status: "released", keyed: true });
  }
  if (call.kind === "status") return await sendStatus(context);
  if (call.kind === "response") {
    const { index, responseId, run } = call;
    return run
      ? await sendRun(context, index, responseId, run)
      : await sendPacket(context, index, responseId);
  }

  const progress = await receivePacket(call, query.url, context);
  if (typeof progress === "number") {
    return formatEnvelope({
      status: "incomplete",
      id: progress,
      ...announce(context),
    });
  }
  if (progress === "whole") return await sendPacket(context, 0);
  if (typeof progress === "string") throw refuse(progress, caller.limits);
  try {
    return await sendPacket(context, 0, await runHandler(progress, context));
  } catch (error) {
    if (error instanceof SplitError) throw error;
    context.report(error);
    // Not 503, which promises that the call is safe to repeat.
    throw new SplitError(
      "The handler was run, but the server's store failed to keep its answer",
      { status: 500 },
    );
  }
}

async function receivePacket(
  { index, requestId, count }: PacketCall,
  url: string,
  context: Context,
): Promise<SplitCommitment> {
  const { store, caller, request, maxPackets } = context;
  if (count !== undefined && count > maxPackets) {
    throw tooLarge("The packet count", "maxPackets", maxPackets);
  }
  const first = requestId === undefined;
  if (index < 0 || (first && index >= count!)) return "badIndex";
  checkPacketHeaders(request);

  const upload = crypto.randomUUID();
  const head = first ? describeHead(request, url) : "";
  const packet = { index, requestId, count, head };
  const admission = await store.admit(caller, upload, packet);
  if (admission !== "admitted") return admission;
  try {
    return await store.commit(
      caller,
      upload,
      await readPacket(upload, index, context),
    );
  } catch (error) {
    const abandoned = store.abandon(caller, upload).catch(ignore);
    // A store that has just failed is not worth a second wait.
    if (error instanceof SplitError) await abandoned;
    throw error;
  }
}
