// Passes requests to one backend. It uses node:http, because `fetch` would add
// headers of its own and decode the answer.
import { type IncomingMessage, request as requestHttp } from "node:http";
import { request as requestHttps } from "node:https";
import { pipeline } from "node:stream/promises";
import { describeError, ignore } from "../../internal/errors.ts";
import { isNullBodyStatus } from "../../internal/http.ts";
import { report } from "../terminal.ts";
import type { Handler, Info } from "./listen.ts";

const HOP_BY_HOP =
  /^(connection|keep-alive|proxy-(connection|authenticate|authorization)|te|trailer|transfer-encoding|upgrade|expect)$/;
const FORWARDING = /^(forwarded|x-real-ip|x[-_]forwarded[-_].*)$/;

/** With `trustsProxy`, a client's forwarding headers are believed. */
export function gatewayHandler(upstream: URL, trustsProxy: boolean): Handler {
  return async (request, info) => {
    try {
      const headers = headersFor(request, info, trustsProxy);
      return toResponse(await exchange(upstream, request, headers));
    } catch (error) {
      if (!request.signal.aborted) {
        report(`Cannot reach ${upstream.host}: ${describeError(error)}`);
      }
      return new Response("The backend did not answer\n", { status: 502 });
    }
  };
}

function endToEnd(headers: Headers): [string, string][] {
  const named = headers.get("connection")?.toLowerCase().split(",") ?? [];
  const own = new Set(named.map((name) => name.trim()));
  return [...headers].filter(([name]) =>
    !HOP_BY_HOP.test(name) && !own.has(name)
  );
}

function headersFor(
  request: Request,
  info: Info,
  trustsProxy: boolean,
): Headers {
  const headers = new Headers(
    endToEnd(request.headers)
      .filter(([name]) => trustsProxy || !FORWARDING.test(name)),
  );
  const { host, protocol } = new URL(request.url);
  headers.delete("host");
  headers.append("x-forwarded-for", info.remoteAddr.hostname);
  if (!headers.has("x-forwarded-host")) headers.set("x-forwarded-host", host);
  if (!headers.has("x-forwarded-proto")) {
    headers.set("x-forwarded-proto", protocol.slice(0, -1));
  }
  // The framing must match what is sent, or a body could pass for a request.
  if (!request.body) headers.delete("content-length");
  else if (!headers.has("content-length")) {
    headers.set("transfer-encoding", "chunked");
  }
  return headers;
}

function exchange(
  upstream: URL,
  { url, method, body, signal }: Request,
  headers: Headers,
): Promise<IncomingMessage> {
  // The host comes from `upstream` alone: the request's path is never resolved.
  const { pathname, search } = new URL(url);
  const path = upstream.pathname.replace(/\/$/, "") + pathname + search;
  const open = upstream.protocol === "https:" ? requestHttps : requestHttp;
  return new Promise((resolve, reject) => {
    const outgoing = open(upstream, {
      method,
      path,
      headers: Object.fromEntries(headers),
    });
    const abort = (): void => void outgoing.destroy(signal.reason);
    signal.addEventListener("abort", abort);
    outgoing.on("error", reject).on("response", (incoming) => {
      // From here on, a client that leaves cancels the body.
      signal.removeEventListener("abort", abort);
      resolve(incoming);
    });
    if (body) pipeline(body, outgoing).catch(ignore);
    else outgoing.end();
  });
}

function toResponse(incoming: IncomingMessage): Response {
  const { rawHeaders, statusCode: status = 502 } = incoming;
  const all = new Headers();
  for (let at = 0; at < rawHeaders.length; at += 2) {
    all.append(rawHeaders[at], rawHeaders[at + 1]);
  }
  const isBodiless = isNullBodyStatus(status);
  if (isBodiless) incoming.resume();
  const body = isBodiless ? null : streamOf(incoming);
  return new Response(body, { status, headers: endToEnd(all) });
}

function streamOf(incoming: IncomingMessage): ReadableStream<Uint8Array> {
  const chunks = incoming[Symbol.asyncIterator]();
  return new ReadableStream({
    async pull(controller) {
      const { done, value } = await chunks.next();
      if (done) controller.close();
      else controller.enqueue(value);
    },
    // The iterator's own `return` would wait for a silent backend's next chunk.
    cancel: () => void incoming.destroy(),
  });
}
