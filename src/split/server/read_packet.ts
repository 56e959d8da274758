// Reads the body of one packet, paying for each chunk before it is kept.
import { codingOf } from "../../internal/http.ts";
import { ignore } from "../../internal/errors.ts";
import { GrowingBuffer } from "../../internal/growing_buffer.ts";
import { startWatchdog } from "../../internal/time.ts";
import { decode, isGzip } from "../wire/content_coding.ts";
import { SplitError } from "../error.ts";
import { refuse } from "./refusals.ts";
import type { Context } from "./options.ts";

/** Throws if the headers alone show that the packet cannot be read. */
export function checkPacketHeaders({ headers }: Request): void {
  const coding = codingOf(headers);
  if (coding && !isGzip(coding)) {
    throw new SplitError("A packet's Content-Encoding must be gzip or absent", {
      status: 415,
    });
  }
}

/** Gives the decoded body of the call, all of it reserved for `upload`. */
export async function readPacket(
  upload: string,
  index: number,
  { request, store, caller, arrivals }: Context,
): Promise<Uint8Array> {
  const { limits } = caller;
  let reserved = 0;
  const reserve = async (bytes: number): Promise<void> => {
    const outcome = await store.reserve(caller, upload, bytes);
    if (outcome !== "reserved") throw refuse(outcome, limits);
    reserved += bytes;
  };
  const coding = codingOf(request.headers);
  const declared = coding ? 0 : Number(request.headers.get("content-length"));
  // The store refuses this, and ends the transfer, before a byte is read.
  if (declared > limits.maxRequestBytes) await reserve(declared);
  if (!request.body) return new Uint8Array();

  const body = coding ? decode(request.body, coding)! : request.body;
  const reader = body.getReader();
  let stalled = false;
  const watchdog = startWatchdog(limits.idleTimeoutMs, () => {
    stalled = true;
    reader.cancel().catch(ignore);
  });
  const arrival = arrivals.add(caller, index);
  const buffer = new GrowingBuffer(declared);
  try {
    while (true) {
      const { value } = await reader.read().catch(() => {
        const problem = coding ? "broke off or is not gzip" : "broke off";
        throw new SplitError(`The packet's body ${problem}`, { status: 400 });
      });
      if (stalled) {
        throw new SplitError(
          `The packet's body stalled: idleTimeoutMs is ${limits.idleTimeoutMs}`,
          { status: 408 },
        );
      }
      watchdog.feed();
      arrival.moved();
      if (!value) return buffer.take();
      const lacking = buffer.length + value.length - reserved;
      // Paying ahead, at most as much again as has come, saves trips to the store.
      const ahead = Math.min(reserved, declared - reserved - lacking);
      if (lacking > 0) await reserve(lacking + (ahead > 0 ? ahead : 0));
      buffer.push(value);
    }
  } catch (error) {
    reader.cancel().catch(ignore);
    throw error;
  } finally {
    watchdog.stop();
    arrival.end();
  }
}
