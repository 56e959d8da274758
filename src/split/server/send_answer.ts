// Replies that carry a stored answer, or say how far it has come.
import { pollRun } from "../../engine/poll_run.ts";
import type { SplitAnswerPacket, SplitReading } from "../../stores/contract.ts";
import { type Envelope, formatEnvelope } from "../wire/envelope.ts";
import { formatBatch } from "../wire/batch.ts";
import { announce } from "./announce.ts";
import type { SplitContext } from "./context.ts";
import { refuse } from "../../engine/refusals.ts";
import type { RunSummary } from "../../engine/run_handler.ts";

/** Sends one packet in an envelope. Without a `responseId`, it first waits for a run that an earlier call began. */
export async function sendPacket(
  context: SplitContext,
  index: number,
  responseId?: number,
): Promise<Response> {
  const { store, caller } = context;
  const found = await pollRun(
    () => store.read(caller, index, responseId),
    context,
  );
  if (found === "running") throw refuse("unknownRequest", context.limits);
  return envelopeOf(found, index, context);
}

/** Sends up to `asked` packets from `index` on, as raw bytes. */
export async function sendBatch(
  context: SplitContext,
  index: number,
  responseId: number,
  asked: number,
): Promise<Response> {
  const { store, caller, longestBatch } = context;
  const read = async (at: number): Promise<SplitAnswerPacket> =>
    packetOf(await store.read(caller, at, responseId), context);
  const first = await read(index);
  if ("message" in JSON.parse(first.summary)) {
    return envelopeOf(first, index, context);
  }
  const length = Math.min(asked, longestBatch, first.count - index) - 1;
  const rest = await Promise.all(
    Array.from({ length }, (_, at) => read(index + 1 + at)),
  );
  return formatBatch(
    { id: first.id, currentPacket: index, maxPackets: first.count },
    [first, ...rest].map(({ packet }) => packet),
  );
}

/** Says at once how far the transfer has come. A finished one gives packet 0. */
export async function sendStatus(context: SplitContext): Promise<Response> {
  const { store, caller, arrivals } = context;
  const arriving = arrivals.of(caller);
  const held = await store.inspect?.(caller);
  const state = typeof held === "object" ? held.state : held;
  const found = state === undefined || state === "answered"
    ? await store.read(caller, 0)
    : state;
  // A store without `inspect` calls a receiving transfer unknown, but arriving packets show that it exists.
  const status = found !== "unknownRequest"
    ? found
    : !held && arriving.length > 0
    ? "receiving"
    : "unknown";
  return status === "receiving" || status === "running" || status === "unknown"
    ? formatEnvelope({ status, ...announce(context), arriving })
    : envelopeOf(status, 0, context);
}

function envelopeOf(
  found: SplitReading,
  index: number,
  context: SplitContext,
): Response {
  const answer = packetOf(found, context);
  const summary: RunSummary & Pick<Envelope, "request"> = JSON.parse(
    answer.summary,
  );
  if ("message" in summary) {
    const { status, message, request } = summary;
    const keyed = context.caller.key === undefined ? undefined : true;
    return formatEnvelope({ status: "error", message, keyed, request }, status);
  }
  const { binary, ...head } = summary;
  return formatEnvelope({
    status: "success",
    id: answer.id,
    currentPacket: index,
    maxPackets: answer.count,
    packet: answer.packet,
    ...context.caller.key !== undefined && {
      keyed: true,
      ...index === 0 && head,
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
