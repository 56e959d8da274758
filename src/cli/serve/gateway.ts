// Passes requests to one backend. It uses node:http, because `fetch` would add
// headers of its own and decode the answer.
import {
  type ClientRequest,
  type IncomingMessage,
  request as requestHttp,
} from "node:http";
import { signalOfCut, wasCutShort } from "../../internal/body_end.ts";
import type { Backend } from "./backend.ts";
import { wasOnKeptConnection } from "./backend_socket.ts";
import type { Handler } from "./listen.ts";
import { refuseDroppedBody } from "./malformed.ts";

type Chunks = AsyncIterable<Uint8Array>;

/** These may be sent again by a gateway (RFC 9110, 9.2.2). */
const IDEMPOTENT = /^(GET|HEAD|OPTIONS|TRACE|PUT|DELETE)$/;

/** A handler that gives the answers of `backend`. */
export function gatewayHandler(backend: Backend): Handler {
  return async (request, info) => {
    const refusal = refuseDroppedBody(request);
    if (refusal) return refusal;
    try {
      const headers = backend.headersFor(request, info);
      const body = await bodyOf(request);
      // The framing must match what is sent, or a body could pass for a request.
      if (!body) headers.delete("content-length");
      else if (!headers.has("content-length")) {
        headers.set("transfer-encoding", "chunked");
      }
      return await exchange(backend, request, headers, body);
    } catch (error) {
      return backend.toFailure(error, request);
    }
  };
}

/** Deno gives a bodiless DELETE a stream, and HTTP/2 may send a body unannounced. */
async function bodyOf(request: Request): Promise<Chunks | undefined> {
  const { body, headers } = request;
  if (!body || headers.get("content-length") === "0") return undefined;
  signalOfCut(request);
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

async function exchange(
  backend: Backend,
  request: Request,
  headers: Headers,
  body: Chunks | undefined,
): Promise<Response> {
  const { method, signal } = request;
  signal.throwIfAborted();
  const outgoing = requestHttp(backend.origin, {
    ...backend.transport,
    path: backend.targetFor(request),
    method,
    headers: Object.fromEntries(headers),
  });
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
  } catch (error) {
    outgoing.destroy();
    // The backend may have closed a kept connection just as it was used again.
    const mayRepeat = wasOnKeptConnection(outgoing) && !body &&
      IDEMPOTENT.test(method) && isHangUp(error);
    if (mayRepeat) return await exchange(backend, request, headers, body);
    throw error;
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
