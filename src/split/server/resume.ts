// Tells a client that resumes what the server holds, so that it sends only the rest.
import { SplitError } from "../../engine/error.ts";
import { canResume } from "../../stores/conventions.ts";
import { formatEnvelope } from "../wire/envelope.ts";
import { fingerprintOf, type RequestPrint } from "../../engine/fingerprint.ts";
import { LISTED_PACKETS } from "../wire/query.ts";
import { announce } from "./announce.ts";
import type { SplitContext } from "./context.ts";
import { sendStatus } from "./send_answer.ts";

/** Shuts out any earlier sender, and lists the first packets. */
export async function takeOver(context: SplitContext): Promise<Response> {
  const { store, caller } = context;
  if (!canResume(store)) return await sendStatus(context);
  const held = await store.takeOver(caller, { trim: false });
  if (held === "unknownRequest" && await store.receipt?.(caller)) {
    throw new SplitError(
      "The handler has answered, but the full store has dropped that answer. " +
        "The handler was not run again",
      { status: 410 },
    );
  }
  const isReceiving = typeof held === "object" && held.state === "receiving";
  return await sendList(context, 0, isReceiving ? held.requestId : undefined);
}

/** Lists the packets from `start` on. Only the call that took over learns the `id`. */
export async function sendList(
  context: SplitContext,
  start: number,
  id?: number,
): Promise<Response> {
  const { store, caller } = context;
  const range = { start, end: start + LISTED_PACKETS };
  const held = canResume(store) && await store.inspect(caller, range);
  if (typeof held !== "object" || held.state !== "receiving") {
    return await sendStatus(context);
  }
  return formatEnvelope({
    status: "receiving",
    id,
    ...announce(context),
    heldPackets: held.count,
    held: held.packets,
  });
}

/** Describes the first `count` packets, while the request is still receiving. */
export async function fingerprintRequest(
  count: number,
  { store, caller }: SplitContext,
): Promise<RequestPrint> {
  const lengths: RequestPrint["lengths"] = [];
  const tags: string[] = [];
  for (
    let start = 0;
    start < count && tags.length === start;
    start += LISTED_PACKETS
  ) {
    const end = Math.min(start + LISTED_PACKETS, count);
    const held = await store.inspect!(caller, { start, end });
    if (typeof held === "string" || held.state !== "receiving") break;
    for (const [, length, tag = ""] of held.packets) {
      tags.push(tag);
      const last = lengths.at(-1);
      if (last?.[0] === length) last[1]++;
      else lengths.push([length, 1]);
    }
  }
  return { lengths, fingerprint: await fingerprintOf(tags) };
}
