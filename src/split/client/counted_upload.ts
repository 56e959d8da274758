// Sends a request whose packets are counted first, as every server takes it.
import { abortable } from "../../internal/time.ts";
import type { Envelope } from "../wire/envelope.ts";
import type { SizedBody } from "./body.ts";
import { isCrossOrigin } from "./browser.ts";
import { cutPackets } from "./packets.ts";
import type { Pipeline } from "./pipeline.ts";

/** Hardly any proxy refuses a body of this size. */
const UNCAPPED_BYTES = 64_000;

/** Gives the first envelope of the answer, or nothing if the server still awaits packets. */
export async function sendCounted(
  pipeline: Pipeline,
  body: SizedBody,
): Promise<Envelope | undefined> {
  const { session, courier, packetSize } = pipeline;
  const { count: needed, next } = await cutPackets(body, packetSize.bytes);
  // A page cannot tell a cap on another origin from a lost reply, after which the
  // handler may have run. With an empty packet to follow, the first is safe to cut anew.
  const mayBeCapped = body.size > UNCAPPED_BYTES &&
    packetSize.mayShrink(body.size) && isCrossOrigin(session.link.url);
  const count = Math.max(needed, mayBeCapped ? 2 : 1);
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
