// The protocol's rules: what each call does, and what it is told.
import { ignore } from "../../internal/errors.ts";
import { delay } from "../../internal/std.ts";
import { SplitError } from "../error.ts";
import { checkPacketHeaders, readPacket } from "./read_packet.ts";
import { refuse, tooLarge } from "./refusals.ts";
import { describeHead, runHandler, type Summary } from "./run_handler.ts";
import type { Context } from "./options.ts";
import type { SplitCommitment } from "../store/contract.ts";
import {
  type Call,
  formatEnvelope,
  parseCall,
  type Query,
} from "../wire/wire.ts";

type PacketCall = Extract<Call, { kind: "packet" }>;

const LONGEST_POLL_MS = 200;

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
  if (call.kind === "response") {
    return await sendPacket(context, call.index, call.responseId);
  }

  const progress = await receivePacket(call, query.url, context);
  if (typeof progress === "number") {
    const keyed = caller.key === undefined ? undefined : true;
    return formatEnvelope({ status: "incomplete", id: progress, keyed });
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
      await readPacket(upload, context),
    );
  } catch (error) {
    const abandoned = store.abandon(caller, upload).catch(ignore);
    // A store that has just failed is not worth a second wait.
    if (error instanceof SplitError) await abandoned;
    throw error;
  }
}

/** Without a `responseId`, waits for the handler that an earlier call began. */
async function sendPacket(
  { store, caller, request }: Context,
  index: number,
  responseId?: number,
): Promise<Response> {
  let found = await store.read(caller, index, responseId);
  if (found === "running") {
    const { signal } = request;
    for (let wait = 2; found === "running"; wait *= 2) {
      await delay(Math.min(wait, LONGEST_POLL_MS));
      found = signal.aborted ? "unknownRequest" : await store.read(caller, 0);
    }
  }
  if (typeof found === "string") throw refuse(found, caller.limits);

  const summary: Summary = JSON.parse(found.summary);
  if ("message" in summary) throw new SplitError(summary.message, summary);
  const { binary, ...head } = summary;
  return formatEnvelope({
    status: "success",
    id: found.id,
    currentPacket: index,
    maxPackets: found.count,
    packet: found.packet,
    ...caller.key !== undefined && {
      keyed: true,
      ...index === 0 && head,
      ...binary && { encoding: "base64" },
    },
  });
}
