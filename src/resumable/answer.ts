// Makes replies, and a Response of the answer that the engine has stored.
import { isNullBodyStatus } from "../internal/http.ts";
import type { Context } from "../engine/options.ts";
import type { RunSummary } from "../engine/produce_answer.ts";
import type { SplitAnswerPacket } from "../stores/contract.ts";
import type { FinishedUpload, RunFacts } from "./state.ts";

/** A store fetches packets that are asked for together in one read. */
const PACKETS_AT_ONCE = 16;
/** Some caches obey these before Cache-Control. */
const CACHE_HEADERS =
  /-cache-control$|^surrogate-control$|^(x-accel-)?expires$/;

/** Gives the finished upload whose answer starts with `first`. */
export function readAnswer(
  first: SplitAnswerPacket,
  context: Context,
): FinishedUpload {
  const summary: RunSummary = JSON.parse(first.summary);
  const answer = "message" in summary
    ? new Response(`${summary.message}\n`, { status: summary.status })
    : new Response(
      isNullBodyStatus(summary.httpStatus)
        ? null
        : streamPackets(first, context),
      {
        status: summary.httpStatus,
        headers: summary.headers,
      },
    );
  const { length, metadata, wasRead } = summary.request as RunFacts;
  return {
    isFinished: true,
    length,
    metadata,
    // A 303 from a handler that left the body unread may lead to a login page.
    hasSucceeded: answer.ok || (answer.status === 303 && wasRead === true),
    answer,
  };
}

/** Gives an answer that reports no failure the failing `status`, so that no client takes it for a success. */
export function asFailure(answer: Response, status: number): Response {
  if (answer.status >= 400) return answer;
  const headers = new Headers(answer.headers);
  headers.delete("location");
  return new Response(answer.body, { status, headers });
}

/** Keeps `response` out of caches, whatever the handler has allowed. */
export function forbidCaching(response: Response): Response {
  const { headers } = response;
  for (const name of [...headers.keys()]) {
    if (CACHE_HEADERS.test(name)) headers.delete(name);
  }
  headers.set("cache-control", "no-store");
  return response;
}

/**
 * Makes an answer harmless to a browser that a link has led to it. Whoever wrote
 * the link may have made the upload, and so have chosen the page that comes back,
 * or the session that its cookie would sign the visitor in to.
 */
export function disarm(response: Response): Response {
  const { headers } = response;
  for (const name of ["set-cookie", "clear-site-data", "refresh"]) {
    headers.delete(name);
  }
  headers.append("content-security-policy", "sandbox");
  headers.set("x-content-type-options", "nosniff");
  return response;
}

/** Sets those of `headers` that have a value on `response`. */
export function withHeaders(
  response: Response,
  headers: Record<string, string | number | undefined>,
): Response {
  for (const [name, value] of Object.entries(headers)) {
    if (value !== undefined) response.headers.set(name, String(value));
  }
  return response;
}

/** A reply without a body, and with the headers that have a value. */
export function reply(
  status: number,
  headers: Record<string, string | number | undefined>,
): Response {
  return withHeaders(new Response(null, { status }), headers);
}

function streamPackets(
  { id, count, packet }: SplitAnswerPacket,
  { store, caller }: Context,
): Uint8Array<ArrayBuffer> | ReadableStream<Uint8Array> {
  if (count === 1) return packet as Uint8Array<ArrayBuffer>;
  let index = 1;
  return new ReadableStream({
    start: (controller) => controller.enqueue(packet),
    async pull(controller) {
      const length = Math.min(PACKETS_AT_ONCE, count - index);
      const reads = Array.from(
        { length },
        () => store.read(caller, index++, id),
      );
      for (const found of await Promise.all(reads)) {
        if (typeof found === "string") {
          throw new Error("The stored answer has been dropped");
        }
        controller.enqueue(found.packet);
      }
      if (index === count) controller.close();
    },
  }, { highWaterMark: 0 });
}
