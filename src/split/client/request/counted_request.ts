// Sends a request whose packets are counted first, as every server takes it.
import { abortable } from "../../../internal/time.ts";
import type { Envelope } from "../../wire/envelope.ts";
import { UNKNOWN_REQUEST } from "../../../engine/refusals.ts";
import type { SizedBody } from "../body/body.ts";
import { isCrossOrigin } from "../browser.ts";
import type { Courier } from "./packet_retrier.ts";
import { Failure } from "../call/endpoint.ts";
import type { Sent } from "./open_request.ts";
import { cutPackets, type Packets } from "../body/cut_packets.ts";
import type { Pipeline } from "./packet_sender.ts";

/** Hardly any proxy refuses a body of this size. */
const UNCAPPED_BYTES = 64_000;

/** Sends the whole body. The packet that makes it whole runs the handler. */
export async function sendCounted(
  pipeline: Pipeline,
  body: SizedBody,
): Promise<Sent> {
  const { session, courier, packetSize } = pipeline;
  const packets = await cutPackets(body, packetSize.bytes);
  // A page cannot tell a cap on another origin from a lost reply, after which the
  // handler may have run. With an empty packet to follow, the first is safe to cut anew.
  const isPadded = packets.count === 1 && body.size > UNCAPPED_BYTES &&
    packetSize.mayPad && packetSize.mayShrink(body.size) &&
    isCrossOrigin(session.link.url);
  if (!isPadded) return await sendPackets(pipeline, body, packets);
  try {
    return await sendPackets(pipeline, body, { ...packets, count: 2 });
  } catch (error) {
    if (!(error instanceof Failure && needsOnePacket(error, courier))) {
      throw error;
    }
    packetSize.mayPad = false;
    return "again";
  }
}

/**
 * Whether a second packet may be all that the server has refused, with no handler
 * run. Its `maxPackets` may be 1, or its instances may share no store.
 */
function needsOnePacket(
  { refusal, error }: Failure,
  { lastCallTries }: Courier,
): boolean {
  return lastCallTries === 0
    ? refusal !== undefined && error.status === 413
    : lastCallTries === 1 && refusal?.message === UNKNOWN_REQUEST;
}

/** Gives the first envelope of the answer, or nothing if the server still awaits packets. */
async function sendPackets(
  pipeline: Pipeline,
  body: SizedBody,
  { count, next }: Packets,
): Promise<Envelope | undefined> {
  const { session, courier } = pipeline;
  const nextPacket = (): ReturnType<typeof next> =>
    abortable(next(), session.signal);
  pipeline.totals = () => ({ totalBytes: body.size, totalPackets: count });

  const first = await pipeline.send(
    { kind: "packet", index: 0, count },
    await nextPacket(),
  );
  if (!courier.answer) pipeline.checkLimits(body.size, count);
  for (let index = 1; index < count; index++) {
    // Without a key the last packet goes alone, so that no other can run the
    // handler and all others may be repeated.
    if (index === count - 1 && !session.keyed) await pipeline.drain();
    await pipeline.room();
    const call = { kind: "packet", index, requestId: first.id, count } as const;
    pipeline.start(pipeline.send(call, await nextPacket()));
  }
  await pipeline.drain();
  return courier.answer;
}
