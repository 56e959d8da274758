// Replies that carry a stored answer, or say how far it has come.
import { SplitError } from "../../engine/error.ts";
import { credentialsPrint } from "../../engine/other_sites.ts";
import { pollRun } from "../../engine/poll_run.ts";
import type { SplitAnswerPacket, SplitReading } from "../../stores/contract.ts";
import { type Envelope, formatEnvelope } from "../wire/envelope.ts";
import { formatBatch } from "../wire/batch.ts";
import { announce } from "./announce.ts";
import type { SplitContext } from "./context.ts";
import { refuse } from "../../engine/refusals.ts";
import type { RunSummary } from "../../engine/run_handler.ts";

type Summary = RunSummary & Pick<Envelope, "request">;

/** No sequential id is this large, and hardly any random one is smaller. */
const LEAST_SECRET_ID = 2 ** 32;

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
  return await envelopeOf(found, index, context, responseId);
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
  const summary: Summary = JSON.parse(first.summary);
  if ("message" in summary) {
    return await envelopeOf(first, index, context, responseId);
  }
  await checkBinding(summary, responseId, context);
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
    : await envelopeOf(status, 0, context);
}

/** `responseId` is the id that the call has named, if any. */
async function envelopeOf(
  found: SplitReading,
  index: number,
  context: SplitContext,
  responseId?: number,
): Promise<Response> {
  const answer = packetOf(found, context);
  const summary: Summary = JSON.parse(answer.summary);
  await checkBinding(summary, responseId, context);
  if ("message" in summary) {
    const { status, message, request } = summary;
    const keyed = context.caller.key === undefined ? undefined : true;
    return formatEnvelope({ status: "error", message, keyed, request }, status);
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

/**
 * Keeps an answer that borrowed credentials may have earned from the site that
 * borrowed them. That site never sees a reply to the browser, so a random id
 * clears a call whose cookies have changed since. Without a key it does not,
 * because a bucket then derives the answer's id from the request's.
 */
async function checkBinding(
  { boundTo }: Summary,
  responseId: number | undefined,
  { caller, request, isOwnedByCredentials }: SplitContext,
): Promise<void> {
  if (boundTo === undefined) return;
  if (caller.key !== undefined && (responseId ?? 0) >= LEAST_SECRET_ID) return;
  if (boundTo === await credentialsPrint(request)) return;
  if (await isOwnedByCredentials()) return;
  throw new SplitError(
    "The handler was run for other cookies or another login, so its answer is " +
      "withheld. The server's option owner lets a user's cookies change",
    { status: 400 },
  );
}

function packetOf(
  found: SplitReading,
  { limits }: SplitContext,
): SplitAnswerPacket {
  if (typeof found !== "string") return found;
  throw refuse(found === "running" ? "unknownResponse" : found, limits);
}
