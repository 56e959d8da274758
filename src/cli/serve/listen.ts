// The life of a server: it listens, logs each request, and drains when stopped.
import { abortable } from "../../internal/time.ts";
import { describeError } from "../../internal/errors.ts";
import { recognise } from "../../resumable/recognise.ts";
import { formatEnvelope } from "../../split/wire/envelope.ts";
import { isCall, splitQuery } from "../../split/wire/query.ts";
import { delay } from "../../internal/std.ts";
import { report } from "../terminal.ts";
import { describeRequest } from "./log.ts";
import { refuseMalformed } from "./malformed.ts";

/** What `Deno.serve` tells a handler. */
export type Info = Deno.ServeHandlerInfo<Deno.NetAddr>;

/** A `Deno.serve` handler. */
export type Handler = (
  request: Request,
  info: Info,
) => Response | Promise<Response>;

interface Listening {
  hostname: string;
  port: number;
  /** Whether requests of tus and the draft are this server's, and not the backend's. */
  takesUploads: boolean;
  /** Goes around every reply, so also around refusals and failures. */
  wrap(handler: Handler): Handler;
  /** Begins the draining. */
  stopping: AbortSignal;
  drainTimeoutMs: number;
  /** Whether a transfer would be lost if this server ended now. */
  holdsTransfers(): Promise<boolean>;
}

/**
 * While draining, transfers without a call for this long count as abandoned.
 * A client that has lost its reply asks every two seconds.
 */
const QUIET_MS = 3000;
const POLL_MS = 50;

/** Deno also calls this for a body that breaks off, and would print a stack. */
function onError(error: unknown): Response {
  report(`Cannot answer a request: ${describeError(error)}`);
  return new Response("The server failed\n", { status: 500 });
}

/** Serves until it is stopped, and then until what has begun is done. */
export async function listen(
  handler: Handler,
  options: Listening,
): Promise<void> {
  const { stopping, takesUploads } = options;
  let [active, lastCallAt] = [0, 0];

  async function respond(request: Request, info: Info): Promise<Response> {
    const refusal = refuseMalformed(request);
    if (refusal) return refusal;
    if (stopping.aborted && !continuesTransfer(request, takesUploads)) {
      const message = "The server is shutting down";
      return formatEnvelope({ status: "error", message }, 503);
    }
    active++;
    try {
      return await handler(request, info);
    } catch (error) {
      return onError(error);
    } finally {
      active--;
      lastCallAt = Date.now();
    }
  }

  const answer = options.wrap(respond);
  const server = bind(options, async (request, info) => {
    const start = Date.now();
    const what = describeRequest(request, takesUploads);
    const subject = `${info.remoteAddr.hostname} ${what}`;
    const response = await answer(request, info);
    const outcome = `${response.status} ${Date.now() - start}ms`;
    console.log("%s", `${new Date().toISOString()} ${subject} ${outcome}`);
    return response;
  });

  await new Promise((resolve) => stopping.addEventListener("abort", resolve));
  console.log("Draining. Stop it again to exit at once");
  const drain = async (): Promise<void> => {
    while (
      await options.holdsTransfers() &&
      (active > 0 || Date.now() - lastCallAt < QUIET_MS)
    ) await delay(POLL_MS);
    await server.shutdown();
    // A handler whose client has left still stores its answer.
    while (active > 0) await delay(POLL_MS);
  };
  const timeout = AbortSignal.timeout(options.drainTimeoutMs);
  await abortable(drain(), timeout).catch((cause) => {
    throw new Error("Requests were still open at --drain-timeout", { cause });
  });
}

function bind(
  { hostname, port }: Listening,
  handler: Handler,
): Deno.HttpServer {
  const host = hostname.includes(":") ? `[${hostname}]` : hostname;
  const onListen = ({ port }: Deno.NetAddr): void =>
    console.log("%s", `Listening on http://${host}:${port}`);
  try {
    return Deno.serve({ hostname, port, onListen, onError }, handler);
  } catch (error) {
    const problem = error instanceof Deno.errors.AddrInUse
      ? "the port is in use. Choose another with --port"
      : describeError(error);
    throw new Error(`Cannot listen on ${host}:${port}: ${problem}`);
  }
}

function continuesTransfer(request: Request, takesUploads: boolean): boolean {
  const query = splitQuery(request.url);
  if (!isCall(query)) {
    return takesUploads && recognise(request)?.creates === false;
  }
  return query.parameters.has("requestid") ||
    !query.parameters.has("maxpackets");
}
