// What HTTP and WebSockets share on their way through the gateway: the target,
// the headers, the timeout, and the form of an answer.
import type { Agent, IncomingMessage } from "node:http";
import { describeError } from "../../internal/errors.ts";
import { isNullBodyStatus } from "../../internal/http.ts";
import { setBackgroundTimeout } from "../../internal/time.ts";
import { report } from "../terminal.ts";
import { agentFor } from "./backend_socket.ts";
import type { Info } from "./listen.ts";
import { isStillCoded } from "./malformed.ts";
import { gatewayFailure } from "./rerun.ts";
import { targetOf } from "./target.ts";

/** How requests are passed on. */
export interface BackendOptions {
  /** Whether a client's forwarding headers are believed. */
  trustsProxy: boolean;
  /** Whether the backend gets the client's Host, and not its own. */
  keepsHost: boolean;
  /** Longest wait for the backend's next move. */
  timeoutMs?: number;
}

const HOP_BY_HOP =
  /^(connection|keep-alive|proxy-(connection|authenticate|authorization)|te|trailer|transfer-encoding|upgrade|expect)$/;
const FORWARDING = /^(forwarded|x-real-ip|x[-_]forwarded[-_].*)$/;
const VIA = "1.1 piecewise";
/** Node's 16 KiB is too little for an application with many cookies. */
const MAX_HEADER_BYTES = 256 * 1024;

class BackendTimeout extends Error {}

/** A server behind the gateway. */
export class Backend {
  /** Options for each request of node:http. */
  readonly transport: { agent: Agent; maxHeaderSize: number };
  /** Always `http:`, because the agent sees to TLS. */
  readonly origin: string;
  #url: URL;
  #options: BackendOptions;

  constructor(url: URL, options: BackendOptions) {
    this.#url = url;
    this.origin = `http://${url.host}`;
    this.#options = options;
    this.transport = { agent: agentFor(url), maxHeaderSize: MAX_HEADER_BYTES };
  }

  /** The path and query that the backend gets. */
  targetFor(request: Request): string {
    return this.#url.pathname.replace(/\/$/, "") + targetOf(request);
  }

  /** The headers that the backend gets. */
  headersFor(request: Request, info: Info): Headers {
    const { trustsProxy, keepsHost } = this.#options;
    const headers = new Headers(
      endToEnd(request.headers)
        .filter(([name]) => trustsProxy || !FORWARDING.test(name)),
    );
    const { host, protocol } = new URL(request.url);
    headers.set("host", keepsHost ? host : this.#url.host);
    headers.append("via", VIA);
    headers.append("x-forwarded-for", info.remoteAddr.hostname);
    if (!headers.has("x-forwarded-host")) headers.set("x-forwarded-host", host);
    if (!headers.has("x-forwarded-proto")) {
      headers.set("x-forwarded-proto", protocol.slice(0, -1));
    }
    return headers;
  }

  /** Waits for a move of the backend, as long as the timeout allows. */
  inTime<T>(move: Promise<T>): Promise<T> {
    const { timeoutMs } = this.#options;
    if (timeoutMs === undefined) return move;
    return new Promise((resolve, reject) => {
      const timer = setBackgroundTimeout(() => {
        const problem = `It was silent for ${timeoutMs} ms`;
        reject(new BackendTimeout(problem));
      }, timeoutMs);
      move.then(resolve, reject).finally(() => clearTimeout(timer));
    });
  }

  /** The backend's answer, for the client. Throws if it cannot be passed on. */
  toResponse(incoming: IncomingMessage): Response {
    const { statusCode: status = 502 } = incoming;
    const isBodiless = isNullBodyStatus(status);
    const codings = incoming.headers["transfer-encoding"];
    if (isBodiless) incoming.resume();
    else if (isStillCoded(codings)) {
      throw new Error(`It used the Transfer-Encoding ${codings} unasked`);
    }
    const body = isBodiless ? null : this.#streamOf(incoming);
    return new Response(body, { status, headers: headersOf(incoming) });
  }

  /** What the client gets when there is no answer. */
  toFailure(
    error: unknown,
    signal: AbortSignal,
    fate: { mayHaveArrived: boolean },
  ): Response {
    if (!signal.aborted) {
      report(`No answer from ${this.#url.host}: ${describeError(error)}`);
    }
    return error instanceof BackendTimeout
      ? gatewayFailure(504, "The backend did not answer in time", fate)
      : gatewayFailure(502, "The backend did not answer", fate);
  }

  #streamOf(incoming: IncomingMessage): ReadableStream<Uint8Array> {
    const chunks = incoming[Symbol.asyncIterator]();
    // The iterator's own `return` would wait for a silent backend's next chunk.
    const cancel = (): void => void incoming.destroy();
    return new ReadableStream({
      pull: async (controller) => {
        try {
          const { done, value } = await this.inTime(chunks.next());
          if (done) controller.close();
          else controller.enqueue(value);
        } catch (error) {
          cancel();
          throw error;
        }
      },
      cancel,
    });
  }
}

/** The headers of an answer that the client gets. */
export function headersOf({ rawHeaders }: IncomingMessage): [string, string][] {
  const all = new Headers();
  for (let at = 0; at < rawHeaders.length; at += 2) {
    all.append(rawHeaders[at], rawHeaders[at + 1]);
  }
  return [...endToEnd(all), ["via", VIA]];
}

function endToEnd(headers: Headers): [string, string][] {
  const named = headers.get("connection")?.toLowerCase().split(",") ?? [];
  const own = new Set(named.map((name) => name.trim()));
  return [...headers].filter(([name]) =>
    !HOP_BY_HOP.test(name) && !own.has(name)
  );
}
