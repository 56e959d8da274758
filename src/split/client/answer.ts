// Reads the packets of an answer into a Response.
import { ignore } from "../../internal/errors.ts";
import { isNullBodyStatus } from "../../internal/http.ts";
import { STATUS_TEXT } from "../../internal/std.ts";
import type { SplitFetchOptions } from "./options.ts";
import type { Session } from "./session.ts";
import { SplitError } from "../error.ts";
import type { Envelope } from "../wire/envelope.ts";

type Pace = SplitFetchOptions & { concurrency: number };

const PLAIN_HEADERS = { "content-type": "text/plain; charset=utf-8" };

/** Gives the answer that starts with `first`. Its body closes the session. */
export async function readAnswer(
  session: Session,
  first: Envelope,
  pace: Pace,
): Promise<Response> {
  session.signal.throwIfAborted();
  const status = first.httpStatus ?? 200;
  const bodiless = isNullBodyStatus(status);
  if (bodiless) await session.close();
  const response = new Response(
    bodiless ? null : streamPackets(session, first, pace),
    {
      status,
      statusText: STATUS_TEXT[status],
      headers: first.headers ?? PLAIN_HEADERS,
    },
  );
  return Object.defineProperty(response, "url", { value: session.url });
}

function streamPackets(
  session: Session,
  first: Envelope,
  { concurrency, onProgress }: Pace,
): ReadableStream<Uint8Array> {
  const count = Math.max(first.maxPackets!, 1);
  const toBytes = packetEncoder();
  /** Packets asked for and not yet passed on, in order. */
  const window = [Promise.resolve(first)];
  let asked = 1;
  let packets = 0;
  let bytes = 0;

  function askAhead(): void {
    while (asked < count && window.length < concurrency) {
      // A plain server forgets the answer once each packet was asked for, so
      // the last one waits until no other can need a repeat.
      if (asked === count - 1 && !session.keyed && window.length > 0) return;
      const reply = fetchPacket(session, first, asked++);
      reply.catch(ignore);
      window.push(reply);
    }
  }

  return new ReadableStream({
    start(controller) {
      session.signal.addEventListener("abort", () => {
        if (packets < count) controller.error(session.signal.reason);
      });
    },
    async pull(controller) {
      try {
        let chunk: Uint8Array;
        do {
          const { packet } = await window.shift()!;
          const last = packets === count - 1;
          askAhead();
          chunk = toBytes(packet!, last);
          bytes += chunk.length;
          onProgress?.({
            phase: "download",
            bytes,
            totalBytes: last ? bytes : undefined,
            packets: packets + 1,
            totalPackets: count,
          });
          packets++;
        } while (chunk.length === 0 && packets < count);
        if (chunk.length > 0) controller.enqueue(chunk);
        if (packets < count) return;
        await session.close();
        controller.close();
      } catch (error) {
        session.close(error);
      }
    },
    cancel: (reason) => session.close(reason),
  });
}

async function fetchPacket(
  session: Session,
  { id, maxPackets }: Envelope,
  index: number,
): Promise<Envelope> {
  const reply = await session.send({
    kind: "response",
    index,
    responseId: id!,
  });
  if (
    reply.id !== id || reply.currentPacket !== index ||
    reply.maxPackets !== maxPackets
  ) {
    throw new SplitError(
      `The server sent another packet in place of packet ${index}: ` +
        "check that no cache ignores the query",
    );
  }
  return reply;
}

/** A plain server that counts UTF-16 units may cut a surrogate pair. */
function packetEncoder(): (
  packet: Uint8Array | string,
  last: boolean,
) => Uint8Array {
  const encoder = new TextEncoder();
  let half = "";
  return (packet, last) => {
    if (typeof packet !== "string") return packet;
    const text = half + packet;
    half = !last && /[\ud800-\udbff]/.test(text.slice(-1))
      ? text.slice(-1)
      : "";
    return encoder.encode(text.slice(0, text.length - half.length));
  };
}
