// Sends a request whose count stays open until its end. An empty packet opens it,
// and a call without a body closes it, once all between are known to be right.
import { abortable } from "../../internal/time.ts";
import type { Envelope } from "../wire/envelope.ts";
import type { PacketCall } from "../wire/query.ts";
import { type Body, lengthOf } from "./body.ts";
import { type HeldPackets, isHeld } from "./held.ts";
import { Failure } from "./link.ts";
import type { Pipeline } from "./pipeline.ts";

const EMPTY = new Uint8Array();
/** A source that pauses must not let its transfer expire, so what there is leaves after this. */
const LONGEST_FILL_MS = 30_000;

const packetCall = (index: number, requestId?: number): PacketCall => ({
  kind: "packet",
  index,
  requestId,
  count: Infinity,
});

/** Opens the transfer, unless the body is known to be too large. Gives its id. */
export async function openTransfer(
  pipeline: Pipeline,
  { size = 0 }: Body,
): Promise<number> {
  pipeline.checkLimits(size, Math.ceil(size / pipeline.packetSize.bytes));
  return (await pipeline.courier.deliver(packetCall(0), EMPTY)).id!;
}

/**
 * Sends all that is not `held`. Gives the first envelope of the answer, or
 * nothing if the server still awaits packets.
 */
export async function sendOpen(
  pipeline: Pipeline,
  body: Body,
  requestId: number,
  held?: HeldPackets,
): Promise<Envelope | undefined> {
  const { session, courier, packetSize } = pipeline;
  const { idleTimeoutMs = Infinity } = session.announced.limits ?? {};
  const fillMs = Math.min(idleTimeoutMs / 3, LONGEST_FILL_MS);
  let [index, offset, provenBytes] = [1, 0, 0];
  const count = (): number =>
    index - 1 + Math.ceil(((body.size ?? offset) - offset) / packetSize.bytes);
  pipeline.totals = () => ({
    totalBytes: body.size,
    totalPackets: count(),
  });
  const place = (length: number): PacketCall => {
    offset += length;
    return packetCall(index++, requestId);
  };

  if (held && (await held.get(0))?.length !== 0) {
    await courier.deliver(packetCall(0, requestId), EMPTY);
  }
  while (offset !== body.size) {
    const stored = await held?.get(index);
    if (
      stored && await abortable(isHeld(body, offset, stored), session.signal)
    ) {
      place(stored.length);
      pipeline.count(stored.length);
      continue;
    }
    await pipeline.room();
    // A packet that replaces one of its own length leaves the later ones in their places.
    const end = offset + Math.min(stored?.length || Infinity, packetSize.bytes);
    const payload = await abortable(
      body.part(offset, end, fillMs),
      session.signal,
    );
    const length = lengthOf(payload);
    if (offset === body.size) break;
    const call = place(length);
    pipeline.checkLimits(body.size ?? offset, count());
    if (length <= provenBytes) {
      pipeline.start(call, payload);
      continue;
    }
    // A size that no proxy has let through yet may have to be cut anew.
    try {
      await pipeline.send(call, payload);
      provenBytes = length;
    } catch (error) {
      if (
        !(error instanceof Failure && error.isCap && packetSize.shrink(length))
      ) throw error;
      [index, offset] = [index - 1, offset - length];
    }
  }
  await pipeline.drain();
  await courier.deliver({ kind: "seal", requestId, count: index }, EMPTY);
  return courier.answer;
}
