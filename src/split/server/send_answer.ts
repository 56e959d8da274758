// Replies that carry a stored answer, or say how far it has come.
import { checkBinding } from "../../engine/other_sites.ts";
import { pollRun } from "../../engine/poll_run.ts";
import type { SplitAnswerPacket, SplitReading } from "../../stores/contract.ts";
import { keepsReceipts } from "../../stores/conventions.ts";
import { type Envelope, formatEnvelope } from "../wire/envelope.ts";
import { formatBatch } from "../wire/batch.ts";
import { announce } from "./announce.ts";
import type { SplitContext } from "./context.ts";
import { refuse } from "../../engine/refusals.ts";
import type { RunSummary } from "../../engine/produce_answer.ts";

type Summary = RunSummary & Pick<Envelope, "request">;

/** Sends one packet in an envelope. */
export async function sendPacket(
  context: SplitContext,
  index: number,
  responseId: number,
): Promise<Response> {
  const found = await read(context, index, responseId);
  return await envelopeOf(found, index, context, true);
}

/** Waits for the run that an earlier call began, and sends packet 0 of its answer. */
export async function sendAnswerTo(
  context: SplitContext,
  requestId: number | undefined,
): Promise<Response> {
  const found = await pollRun(() => read(context, 0), context);
  // During the wait, another call may have used the key for another request.
  const isAnothers = typeof found === "object" && requestId !== undefined &&
    (JSON.parse(found.summary).requestId ?? requestId) !== requestId;
  if (found === "running" || isAnothers) {
    throw refuse("unknownRequest", context.limits);
  }
  return await envelopeOf(found, 0, context);
}

/** Sends up to `asked` packets from `index` on, as raw bytes. */
export async function sendBatch(
  context: SplitContext,
  index: number,
  responseId: number,
  asked: number,
): Promise<Response> {
  const { longestBatch } = context;
  const readAt = async (at: number): Promise<SplitAnswerPacket> =>
    packetOf(await read(context, at, responseId), context);
  const first = await readAt(index);
  const summary: Summary = JSON.parse(first.summary);
  if ("message" in summary) {
    return await envelopeOf(first, index, context, true);
  }
  if (summary.binding) await checkBinding(summary.binding, true, context);
  const length = Math.min(asked, longestBatch, first.count - index) - 1;
  const rest = await Promise.all(
    Array.from({ length }, (_, at) => readAt(index + 1 + at)),
  );
  return formatBatch(
    { id: first.id, currentPacket: index, maxPackets: first.count },
    [first, ...rest].map(({ packet }) => packet),
  );
}

/** Whether the caller's transfer has the answer with that id. */
export async function hasAnswer(
  { store, caller }: SplitContext,
  responseId: number,
): Promise<boolean> {
  // An index that no answer has costs no bytes, and counts nothing as read.
  return await store.read(caller, -1, responseId) === "badIndex";
}

/** Says at once how far the transfer has come. A finished one gives packet 0. */
export async function sendStatus(context: SplitContext): Promise<Response> {
  const { store, caller, arrivals } = context;
  const arriving = arrivals.of(caller);
  const held = await store.inspect?.(caller);
  const state = typeof held === "object" ? held.state : held;
  const found = state === undefined || state === "answered"
    ? await read(context, 0)
    : state;
  // A store without `inspect` calls a receiving transfer unknown, but arriving packets show that it exists.
  const status = found !== "unknownRequest"
    ? found
    : !held && arriving.length > 0
    ? "receiving"
    : "unknown";
  return status === "receiving" || status === "running" || status === "unknown"
    ? formatEnvelope({ status, ...announce(context), arriving })
    : await envelopeOf(status, 0, context);
}

/**
 * Reads a packet. No reply proves that its client got it, and a client that has
 * promised a release will say so itself. Its answer therefore gives way in a full
 * store only when the last packet has gone unasked for five minutes. The receipt
 * that stays keeps the key from running the handler again.
 */
async function read(
  { store, caller, report }: SplitContext,
  index: number,
  responseId?: number,
): Promise<SplitReading> {
  if (!caller.keepsAnswer || !keepsReceipts(store)) {
    return await store.read(caller, index, responseId);
  }
  const reader = { ...caller, leavesReceipt: true };
  const found = await store.read(reader, index, responseId);
  if (typeof found === "object" && index === found.count - 1) {
    const receipt = { text: "answered", isWhole: false };
    await store.leaveReceipt(reader, receipt).catch(report);
  }
  return found;
}

/** `namesId` says whether the call has asked for the answer by its id. */
async function envelopeOf(
  found: SplitReading,
  index: number,
  context: SplitContext,
  namesId = false,
): Promise<Response> {
  const answer = packetOf(found, context);
  const summary: Summary = JSON.parse(answer.summary);
  if (summary.binding) await checkBinding(summary.binding, namesId, context);
  if ("message" in summary) {
    const { status, message, request } = summary;
    const keyed = context.caller.key === undefined ? undefined : true;
    // A client that can use its key again names this id when it releases.
    const id = request && answer.id;
    return formatEnvelope(
      { status: "error", message, id, keyed, request },
      status,
    );
  }
  const { binary, httpStatus, headers, request } = summary;
  return formatEnvelope({
    status: "success",
    id: answer.id,
    currentPacket: index,
    maxPackets: answer.count,
    packet: answer.packet,
    ...context.caller.key !== undefined && {
      keyed: true,
      ...index === 0 && { httpStatus, headers, request },
      ...binary && { encoding: "base64" },
      ...index === 0 && announce(context),
    },
  });
}

function packetOf(
  found: SplitReading,
  { limits }: SplitContext,
): SplitAnswerPacket {
  if (typeof found !== "string") return found;
  throw refuse(found === "running" ? "unknownResponse" : found, limits);
}
