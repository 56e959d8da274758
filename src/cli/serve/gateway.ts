// Passes requests to one backend. It uses node:http, because `fetch` would add
// headers of its own and decode the answer.
import {
  type ClientRequest,
  type IncomingMessage,
  request as requestHttp,
} from "node:http";
import { wasCutShort } from "../../internal/body_end.ts";
import type { Backend } from "./backend.ts";
import { mayHaveBeenSent, wasOnKeptConnection } from "./backend_socket.ts";
import type { Handler, Info } from "./listen.ts";

type Chunks = AsyncIterable<Uint8Array>;

/** Gives the refusal of a request, or nothing if it may come in. */
export type Screen = (
  request: Request,
  info: Info,
) => Promise<Response | undefined>;

/** A request as a backend gets it. */
interface Outbound {
  method: string;
  target: string;
  headers: Headers;
  body?: Chunks;
  signal: AbortSignal;
}

/** These may be sent again by a gateway (RFC 9110, 9.2.2). */
const IDEMPOTENT = /^(GET|HEAD|OPTIONS|TRACE|PUT|DELETE)$/;

/** A handler that gives the answers of `backend`. A request with a body must pass `screen`. */
export function gatewayHandler(backend: Backend, screen?: Screen): Handler {
  return async (request, info) => {
    // Deno aborts a signal only if it was asked for before the client left.
    const { method, signal } = request;
    let body: Chunks | undefined;
    try {
      body = await bodyOf(request);
    } catch (error) {
      return backend.toFailure(error, signal, { mayHaveArrived: false });
    }
    const refusal = body && await screen?.(request, info);
    if (refusal) return refusal;
    const headers = backend.headersFor(request, info);
    // The framing must match what is sent, or a body could pass for a request.
    if (!body) headers.delete("content-length");
    else if (!headers.has("content-length")) {
      headers.set("transfer-encoding", "chunked");
    }
    const target = backend.targetFor(request);
    return await exchange(backend, { method, target, headers, body, signal });
  };
}

/** Deno gives a bodiless DELETE a stream, and HTTP/2 may send a body unannounced. */
async function bodyOf(request: Request): Promise<Chunks | undefined> {
  const { body, headers } = request;
  if (!body || headers.get("content-length") === "0") return undefined;
  const rest = wholeChunks(request);
  if (headers.has("content-length") || headers.has("transfer-encoding")) {
    return rest;
  }
  let first = await rest.next();
  while (first.value?.length === 0) first = await rest.next();
  return first.done ? undefined : (async function* () {
    yield first.value;
    yield* rest;
  })();
}

/** Throws at a false end, so that the backend sees a broken request too. */
async function* wholeChunks(request: Request): AsyncGenerator<Uint8Array> {
  let bytes = 0;
  for await (const chunk of request.body!.values({ preventCancel: true })) {
    bytes += chunk.length;
    yield chunk;
  }
  if (await wasCutShort(request, bytes)) {
    throw new Error("The client's body broke off");
  }
}

/** Gives the backend's answer, or the gateway's failure. */
export async function exchange(
  backend: Backend,
  outbound: Outbound,
): Promise<Response> {
  const { method, target, headers, body, signal } = outbound;
  let mayHaveArrived = false;
  for (;;) {
    let outgoing: ClientRequest | undefined;
    try {
      signal.throwIfAborted();
      outgoing = requestHttp(backend.origin, {
        ...backend.transport,
        method,
        path: target,
        headers: Object.fromEntries(headers),
      });
      return await answerTo(outgoing, outbound, backend);
    } catch (error) {
      outgoing?.destroy();
      if (outgoing && mayHaveBeenSent(outgoing)) mayHaveArrived = true;
      // The backend may have closed a kept connection just as it was used again.
      const mayRepeat = outgoing && wasOnKeptConnection(outgoing) && !body &&
        IDEMPOTENT.test(method) && isHangUp(error);
      if (!mayRepeat) {
        return backend.toFailure(error, signal, { mayHaveArrived });
      }
    }
  }
}

async function answerTo(
  outgoing: ClientRequest,
  { body, signal }: Outbound,
  backend: Backend,
): Promise<Response> {
  const abort = (reason: Error): void => void outgoing.destroy(reason);
  const leave = (): void => abort(signal.reason);
  signal.addEventListener("abort", leave);
  const answered = new Promise<IncomingMessage>((resolve, reject) => {
    outgoing.on("error", reject).on("response", resolve);
    outgoing.on("close", () => reject(new Error("It hung up")));
  });
  send(body, outgoing, backend).then(() => backend.inTime(answered))
    .catch(abort);
  try {
    const incoming = await answered;
    // A backend that has refused may neither read on nor hang up.
    incoming.on("close", () => {
      if (incoming.statusCode! >= 300 && !outgoing.writableFinished) {
        outgoing.destroy();
      }
    });
    return backend.toResponse(incoming);
  } finally {
    // From here on, a client that leaves cancels the body. Deno may also abort
    // the signal of a request that has succeeded.
    signal.removeEventListener("abort", leave);
  }
}

/** Time spent waiting for the client does not count against the backend. */
async function send(
  body: Chunks | undefined,
  outgoing: ClientRequest,
  backend: Backend,
): Promise<void> {
  let wake = (): void => {};
  outgoing.on("close", () => wake());
  for await (const chunk of body ?? []) {
    if (outgoing.destroyed) return;
    await backend.inTime(
      new Promise<void>((resolve) => {
        wake = resolve;
        outgoing.write(chunk, () => resolve());
      }),
    );
  }
  outgoing.end();
}

function isHangUp(error: unknown): boolean {
  return (error as { code?: string }).code === "ECONNRESET";
}
