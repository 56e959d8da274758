import { abortable } from "../../internal/time.ts";
import { checkCallback, checkInteger } from "../../internal/check_option.ts";
import { readAnswer } from "./answer.ts";
import { openBody, type PacketSource } from "./body.ts";
import type { SplitFetchOptions } from "./options.ts";
import { Challenge, Session } from "./session.ts";
import { SplitError } from "../error.ts";
import type { Envelope } from "../wire/envelope.ts";

/**
 * Like `fetch`, but sends the request and reads the answer in packets, from a
 * server that speaks the split protocol.
 *
 * Bytes, Blobs and streams with a `Content-Length` header are sent as they are
 * read. Any other stream is buffered first, to count its packets.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { splitFetch, withSplitRequests } from "@piecewise/http";
 *
 * await using server = Deno.serve(
 *   { hostname: "127.0.0.1", port: 0 },
 *   withSplitRequests((request) => new Response(request.body, { status: 201 })),
 * );
 *
 * const response = await splitFetch(`http://127.0.0.1:${server.addr.port}/`, {
 *   method: "POST",
 *   body: "three small packets",
 *   packetSize: 8,
 * });
 * assertEquals(response.status, 201);
 * assertEquals(await response.text(), "three small packets");
 * ```
 *
 * @param input The URL or `Request`, as for `fetch`.
 * @param options All of `fetch`'s options, and the transfer's.
 * @returns The handler's answer, or a 401 or 403 from whatever guards it.
 * @throws {SplitError} If the transfer fails.
 */
export async function splitFetch(
  input: string | URL | Request,
  options: SplitFetchOptions = {},
): Promise<Response> {
  const {
    packetSize = 1_000_000,
    concurrency = 4,
    retries = 5,
    keyed = false,
    onProgress,
    fetch = globalThis.fetch,
    body,
    ...init
  } = options;
  checkInteger("packetSize", packetSize);
  checkInteger("concurrency", concurrency);
  checkInteger("retries", retries, 0);
  checkCallback("onProgress", onProgress);
  checkCallback("fetch", fetch);

  const request = new Request(input, init);
  const { method, url, headers, signal } = request;
  signal.throwIfAborted();
  if (body != null && (method === "GET" || method === "HEAD")) {
    throw new TypeError(`A ${method} request cannot have a body`);
  }
  // The reply to HEAD has no room for an envelope, and servers pass OPTIONS on.
  if (method === "HEAD" || method === "OPTIONS") {
    return await fetch(url, { ...init, method, headers, signal, body });
  }

  const session = new Session(request, init, { fetch, retries, keyed });
  const pace = { concurrency, onProgress };
  let source: PacketSource | undefined;
  try {
    const content = body ?? request.body;
    source = await openBody(content, session.headers, packetSize, signal);
    const first = await upload(session, source, pace);
    return await readAnswer(session, first, pace);
  } catch (error) {
    source?.cancel();
    session.close(error);
    if (error instanceof Challenge) return error.response;
    throw error;
  }
}

/** Sends every packet, and gives the first envelope of the answer. */
async function upload(
  session: Session,
  source: PacketSource,
  { concurrency, onProgress }: SplitFetchOptions & { concurrency: number },
): Promise<Envelope> {
  const { size, count } = source;
  const { signal } = session;
  let requestId: number | undefined;
  let answer: Envelope | undefined;
  let bytes = 0;
  let packets = 0;

  async function send(index: number, body: Uint8Array): Promise<void> {
    const reply = await session.send(
      { kind: "packet", index, requestId, count },
      body,
    );
    if (reply.status === "success") answer = reply;
    else requestId ??= reply.id;
    if (answer && count > 1 && index === 0) {
      throw new SplitError("The server answered before the request was whole");
    }
    bytes += body.length;
    onProgress?.({
      phase: "upload",
      bytes,
      totalBytes: size,
      packets: ++packets,
      totalPackets: count,
    });
  }

  const pending = new Set<Promise<unknown>>();
  for (let index = 0; index < count; index++) {
    // The first reply brings the id. Without a key the last packet goes alone
    // too, so that no other can run the handler and all others may be repeated.
    const alone = index === 1 || (index === count - 1 && !session.keyed);
    while (pending.size >= (alone ? 1 : concurrency)) {
      await Promise.race(pending);
    }
    const sent = send(index, await abortable(source.next(), signal));
    sent.then(() => pending.delete(sent), (error) => session.close(error));
    pending.add(sent);
  }
  await Promise.all(pending);
  if (answer) return answer;
  throw new SplitError("The server still awaits packets after the last one");
}
