// Passes WebSockets to the backend, a message at a time. The backend is asked
// first, so that its refusal or its choice of subprotocol reaches the client.
import { ignore } from "../../internal/errors.ts";
import { delay } from "../../internal/std.ts";
import { report } from "../terminal.ts";
import { type Backend, headersOf } from "./backend.ts";
import type { Info } from "./listen.ts";
import { openWs, type WsClient } from "./ws.ts";

/** Above this many bytes waiting for the client, the backend is not read. */
const PAUSE_BYTES = 1024 * 1024;
/** Deno cannot stop reading a client, so one that is this far ahead is sent away. */
const MAX_BACKLOG_BYTES = 64 * 1024 * 1024;
const POLL_MS = 5;

/** Close codes (RFC 6455, 7.4). `NO_CODE` and `BROKEN` are never sent. */
const GOING_AWAY = 1001;
const NO_CODE = 1005;
const BROKEN = 1006;
const SERVER_ERROR = 1011;
const TRY_LATER = 1013;

/** The one version of the protocol that Deno speaks. */
const VERSION = "13";

/** Each side has a handshake of its own. */
const HANDSHAKE = /^(sec-websocket-(?!protocol)|content-length$)/;

/** Answers an upgrade. Its WebSocket is closed when `stopping` aborts. */
export async function passWebSocket(
  backend: Backend,
  request: Request,
  info: Info,
  stopping: AbortSignal,
): Promise<Response> {
  if (request.headers.get("sec-websocket-version") !== VERSION) {
    return new Response(`Only WebSocket version ${VERSION} is supported\n`, {
      status: 426,
      headers: { "sec-websocket-version": VERSION, upgrade: "websocket" },
    });
  }
  const { signal } = request;
  const headers = [...backend.headersFor(request, info)]
    .filter(([name]) => !HANDSHAKE.test(name));
  const server = openWs(backend.origin, backend.targetFor(request), {
    ...backend.transport,
    headers: Object.fromEntries(headers),
  });
  const answered = new Promise<Response>((resolve, reject) => {
    const leave = (): void => reject(signal.reason);
    signal.addEventListener("abort", leave);
    const answerWith = (make: () => Response): void => {
      // The upgrade itself may abort the signal. If any other response followed
      // it, Deno would close the listener.
      signal.removeEventListener("abort", leave);
      try {
        resolve(make());
      } catch (error) {
        reject(error);
      }
    };
    server.on("error", reject);
    server.on("unexpected-response", (_, refusal) => {
      refusal.on("close", () => server.terminate());
      answerWith(() => backend.toResponse(refusal));
    });
    server.on("upgrade", (incoming) => {
      // The client judges the subprotocol. `ws` would refuse it as not its own.
      delete incoming.headers["sec-websocket-protocol"];
      server.on("open", () =>
        answerWith(() => {
          const passedOn = headersOf(incoming);
          const { socket, response } = Deno.upgradeWebSocket(request);
          for (const [name, value] of passedOn) {
            if (!HANDSHAKE.test(name)) response.headers.append(name, value);
          }
          join(socket, server, stopping);
          return response;
        }));
    });
  });
  try {
    return await backend.inTime(answered);
  } catch (error) {
    server.terminate();
    return backend.toFailure(error, signal, { mayHaveArrived: true });
  }
}

function join(
  client: WebSocket,
  server: WsClient,
  stopping: AbortSignal,
): void {
  // The backend may speak, and even close, before the client has its answer.
  server.pause();
  const opened = new Promise((resolve) => client.onopen = resolve);
  const toClient = (act: () => void): void =>
    void opened.then(() => client.readyState === client.OPEN && act())
      .catch(() => server.terminate());
  const closeBoth = (code: number, reason: string): void => {
    toClient(() => client.close(code, reason));
    server.close(code, reason);
  };
  const stop = (): void => closeBoth(GOING_AWAY, "The server is shutting down");

  async function readWhenDrained(): Promise<void> {
    server.pause();
    // Deno has no event for this.
    while (
      client.readyState === client.OPEN && client.bufferedAmount > PAUSE_BYTES
    ) await delay(POLL_MS);
    server.resume();
  }

  server.on(
    "message",
    (data, isBinary) =>
      toClient(() => {
        client.send(isBinary ? data : data.toString());
        if (!server.isPaused && client.bufferedAmount > PAUSE_BYTES) {
          readWhenDrained().catch(ignore);
        }
      }),
  );
  server.on("close", (code, reason) => {
    stopping.removeEventListener("abort", stop);
    toClient(() => {
      if (code === NO_CODE) client.close();
      else if (code !== BROKEN) client.close(code, reason.toString());
      else client.close(SERVER_ERROR, "The backend broke off");
    });
  });

  client.binaryType = "arraybuffer";
  client.onmessage = ({ data }) => {
    if (server.bufferedAmount <= MAX_BACKLOG_BYTES) server.send(data);
    else {
      report("A WebSocket was closed: its backend is too far behind");
      closeBoth(TRY_LATER, "The backend is too far behind");
    }
  };
  client.onerror = () => {
    if (client.readyState === client.CONNECTING) server.terminate();
  };
  client.onclose = ({ code, reason }) => {
    if (code === NO_CODE) server.close();
    else if (canBeSent(code)) server.close(code, reason);
    else server.terminate();
  };
  toClient(() => server.resume());
  if (stopping.aborted) stop();
  else stopping.addEventListener("abort", stop);
}

function canBeSent(code: number): boolean {
  return code >= 1000 && code <= 1003 || code >= 1007 && code <= 1014 ||
    code >= 3000 && code <= 4999;
}
