// Makes a Response of an answer's packets.
import { isNullBodyStatus } from "../../../internal/http.ts";
import { makeResponse } from "../call/make_response.ts";
import { AnswerFetcher } from "./answer_fetcher.ts";
import type { SentRequest } from "../request/send_request.ts";

/** Gives the answer. The session closes when its body ends or is cancelled. */
export async function readAnswer(sent: SentRequest): Promise<Response> {
  const { session, first } = sent;
  session.signal.throwIfAborted();
  const status = first.httpStatus ?? 200;
  const body = isNullBodyStatus(status) ? null : streamPackets(sent);
  if (!body) await session.finish(first.id!);
  return makeResponse(session.endpoint.url, first, body);
}

function streamPackets(
  { session, first }: SentRequest,
): ReadableStream<Uint8Array> {
  const fetcher = new AnswerFetcher(session, first);
  const { count } = fetcher;
  const toBytes = packetEncoder();
  let packets = 0;
  let bytes = 0;

  return new ReadableStream({
    start(controller) {
      session.signal.addEventListener("abort", () => {
        if (packets < count) controller.error(session.signal.reason);
      });
    },
    async pull(controller) {
      try {
        const before = bytes;
        while (bytes === before && packets < count) {
          const packet = await fetcher.next();
          const last = packets === count - 1;
          const chunks = typeof packet === "string"
            ? [toBytes(packet, last)]
            : packet;
          for (const chunk of chunks) bytes += chunk.length;
          session.settings.onProgress?.({
            phase: "download",
            bytes,
            totalBytes: last ? bytes : undefined,
            packets: packets + 1,
            totalPackets: count,
          });
          packets++;
          for (const chunk of chunks) {
            if (chunk.length > 0) controller.enqueue(chunk);
          }
        }
        // A resumable answer is released only when its reader asks for more after the last
        // bytes.
        if (packets < count || (session.isResumable && bytes > before)) return;
        if (!session.signal.aborted) await session.finish(first.id!);
        controller.close();
      } catch (error) {
        session.close(error);
      }
    },
    cancel: (reason) => session.close(reason),
  }, { highWaterMark: session.isResumable ? 0 : 1 });
}

/** Encodes packets of text, and rejoins a surrogate pair that a plain server has cut in two. */
function packetEncoder(): (packet: string, last: boolean) => Uint8Array {
  const encoder = new TextEncoder();
  let half = "";
  return (packet, last) => {
    const text = half + packet;
    half = !last && /[\ud800-\udbff]/.test(text.slice(-1))
      ? text.slice(-1)
      : "";
    return encoder.encode(text.slice(0, text.length - half.length));
  };
}
