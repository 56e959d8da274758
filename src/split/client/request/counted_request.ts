// Sends a request whose count of packets is stated first. Every server accepts this way.
import { abortable } from "../../../internal/time.ts";
import type { Envelope } from "../../wire/envelope.ts";
import { UNKNOWN_REQUEST } from "../../../engine/refusals.ts";
import { lengthOf, type Payload, type SizedBody } from "../body/body.ts";
import { isCrossOrigin } from "../browser.ts";
import type { PacketRetrier } from "./packet_retrier.ts";
import { CallFailure } from "../call/failure.ts";
import type { SendResult } from "./open_request.ts";
import { cutPackets, type Packets } from "../body/cut_packets.ts";
import type { PacketSender } from "./packet_sender.ts";

/** Hardly any proxy refuses a body of this size. */
const UNCAPPED_BYTES = 64_000;

/** Sends the whole body. The packet that makes it whole runs the handler. */
export async function sendCounted(
  sender: PacketSender,
  body: SizedBody,
): Promise<SendResult> {
  const { session, retrier, packetSize } = sender;
  const packets = await cutPackets(body, packetSize.bytes);
  // Across origins, a page cannot tell a proxy's 413 from a lost reply, after which the
  // handler may have run. With an empty second packet, the first cannot run it, and so is
  // safe to cut anew.
  const isPadded = packets.count === 1 && body.size > UNCAPPED_BYTES &&
    packetSize.mayPad && packetSize.mayShrink(body.size) &&
    isCrossOrigin(session.endpoint.url);
  if (!isPadded) return await sendPackets(sender, body.size, packets);
  try {
    return await sendPackets(sender, body.size, { ...packets, count: 2 });
  } catch (error) {
    if (!(error instanceof CallFailure && needsOnePacket(error, retrier))) {
      throw error;
    }
    packetSize.mayPad = false;
    return "again";
  }
}

/**
 * Whether the server may have refused only because of the empty second packet, and
 * ran no handler: its `maxPackets` may be 1, or its instances may share no store.
 */
function needsOnePacket(
  { refusal, error }: CallFailure,
  { lastCallTries }: PacketRetrier,
): boolean {
  return lastCallTries === 0
    ? refusal !== undefined && error.status === 413
    : lastCallTries === 1 && refusal?.message === UNKNOWN_REQUEST;
}

/** Gives the first envelope of the answer, or nothing if the server still awaits packets. */
async function sendPackets(
  sender: PacketSender,
  size: number,
  { count, next }: Packets,
): Promise<Envelope | undefined> {
  const { session, retrier } = sender;
  const nextPacket = (): Promise<Payload> => abortable(next(), session.signal);
  sender.totals = () => ({ totalBytes: size, totalPackets: count });

  let offset = 0;
  const send = (
    index: number,
    payload: Payload,
    requestId?: number,
  ): Promise<Envelope> => {
    const call = { kind: "packet", index, requestId, count, offset } as const;
    offset += lengthOf(payload);
    return sender.send(call, payload);
  };

  const first = await send(0, await nextPacket());
  if (!retrier.answer) sender.checkLimits(size, count);
  for (let index = 1; index < count; index++) {
    // Without a key the last packet goes alone, so that no other can run the
    // handler and all others may be repeated.
    if (index === count - 1 && !session.keyed) await sender.drain();
    await sender.awaitRoom();
    sender.track(send(index, await nextPacket(), first.id));
  }
  await sender.drain();
  return retrier.answer;
}
