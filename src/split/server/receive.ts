// Takes in the packet that a call brings.
import { formatOf } from "../../internal/decompress.ts";
import { codingOf, declaredBytes } from "../../internal/http.ts";
import { Capacity } from "../../engine/capacity.ts";
import { SplitError } from "../../engine/error.ts";
import type { SplitCommitment } from "../../stores/contract.ts";
import { Fingerprint } from "../../engine/fingerprint.ts";
import { isResumable, lengthInKey, type PacketCall } from "../wire/query.ts";
import { Intake } from "../../engine/intake.ts";
import type { SplitContext } from "./context.ts";
import { readBody } from "../../engine/read_body.ts";
import type { RequestHead } from "../../engine/head.ts";
import { screenOpening } from "../../engine/screen.ts";
import type { ShortAnswer } from "../../engine/short_answer.ts";
import { changedOnTheWay, tooLarge } from "../../engine/refusals.ts";

/** Stores the packet of a call, unless `beforeUpload` refuses its request. */
export async function receivePacket(
  call: PacketCall,
  ownHead: () => RequestHead,
  context: SplitContext,
): Promise<SplitCommitment | ShortAnswer> {
  const { index, requestId, count, offset, size } = call;
  const { caller, request, maxPackets, limits, arrivals } = context;
  const isOpen = count === Infinity;
  const checkCount = (packets: number): void => {
    if (packets <= maxPackets) return;
    throw tooLarge("The packet count", "maxPackets", maxPackets);
  };
  // The first packet of an open count is usually empty, so it does not count against `maxPackets`.
  checkCount(isOpen ? index : count ?? 0);
  const first = requestId === undefined;
  if (index < 0 || (first && index >= count!)) return "badIndex";
  const coding = codingOf(request.headers);
  if (coding && formatOf(coding) !== "gzip") {
    throw new SplitError("A packet's Content-Encoding must be gzip or absent", {
      status: 415,
    });
  }

  const declared = coding ? 0 : declaredBytes(request.headers) ?? 0;
  const fingerprint = isOpen && isResumable(caller.key)
    ? new Fingerprint()
    : undefined;
  const requestLength = call.requestLength ?? lengthInKey(caller.key) ??
    (count === 1 && !coding ? declaredBytes(request.headers) : undefined);
  if (first && await needsScreening(context)) {
    const refusal = await screenOpening(ownHead(), requestLength, context);
    if (refusal) return refusal;
  }
  const packets = count === undefined || isOpen ? index + 1 : count;
  // Without a key, the store cannot be asked for the stored head, so a later
  // call's own stands in for its size.
  const head = first || caller.key === undefined ? ownHead() : undefined;
  // The handler sees the head that closes an open count, so the opening one is kept only to compare.
  const stored = head && (!isOpen || head.approval) ? JSON.stringify(head) : "";
  const capacity = new Capacity(context, stored, packets);
  if (first) capacity.check(requestLength);
  const intake = new Intake(context, capacity, declared, fingerprint);
  const admission = await intake.admit({
    index,
    requestId,
    count,
    head: first ? stored : "",
    length: declared,
    requestLength,
    offset: index === 0 ? 0 : offset,
  });
  if (admission !== "admitted") return admission;
  const arrival = arrivals.add(caller, index);
  try {
    // A later packet need not say that the count is open.
    checkCount(index);
    // Reserving too much makes the store refuse, and end the transfer, before a byte is read.
    const most = Math.min(limits.maxRequestBytes, capacity.bytes);
    if (declared > Math.max(most, 0)) await intake.reserve(declared);
    const problem = `The packet's body broke off${
      coding ? " or is not gzip" : ""
    }`;
    await readBody(context, { problem, isGzip: Boolean(coding) }, (chunk) => {
      arrival.moved();
      return intake.push(chunk);
    });
    arrival.end();
    if (size !== undefined && size !== intake.length) {
      throw changedOnTheWay(`Packet ${index}`, size, intake.length);
    }
    return await intake.commit();
  } catch (error) {
    arrival.end();
    await intake.abandon(error);
    throw error;
  }
}

/** A repeated first packet is not screened again, since its handler may have run by now. */
async function needsScreening(
  { beforeUpload, store, caller }: SplitContext,
): Promise<boolean> {
  if (!beforeUpload) return false;
  return caller.key === undefined ||
    typeof await store.inspect?.(caller) !== "object";
}
