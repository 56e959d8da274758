// Makes one call to the server and reads its reply. Repeats are the business of its users.
import {
  describeError,
  hidePasswords,
  ignore,
} from "../../../internal/errors.ts";
import { fromBase64 } from "../../../internal/bytes.ts";
import { isGatewayFailure } from "../../../internal/retry.ts";
import { concat } from "../../../internal/std.ts";
import { startWatchdog } from "../../../internal/time.ts";
import { SplitError } from "../../../engine/error.ts";
import { CLIENT_HEADER } from "../../../engine/other_sites.ts";
import { type Envelope, parseEnvelope } from "../../wire/envelope.ts";
import { type Call, formatCall, splitQuery } from "../../wire/query.ts";
import { BatchReader } from "../../wire/batch.ts";
import { lengthOf, type Payload } from "../body/body.ts";
import { isCrossOrigin } from "../browser.ts";
import { explainForeignReply, explainRefusal } from "./explain.ts";
import { CallFailure, CarriedResponse, CHALLENGES } from "./failure.ts";
import { makeResponse } from "./make_response.ts";
import type { ClientSettings } from "../options.ts";

export interface CallInit {
  key: string;
  signal?: AbortSignal;
  body?: Payload;
  /** Ends the call when its reply is silent for this long. */
  silenceMs?: number;
  /** Multiplies `silenceMs`, for a server that has been slow. */
  stretch?: number;
  /** Takes the packets of a raw reply. */
  reader?: BatchReader;
}

/** These headers describe the body or the resource, so only packets carry them. */
const PACKET_ONLY_HEADERS = /^(content-|if-|range$)/;
const MAX_REDIRECTS = 5;

/** The URL, headers and connections that all calls of one `splitFetch` use. */
export class Endpoint {
  /** The caller's request, without its body. */
  readonly request: Request;
  /** The headers of each packet. */
  readonly headers: Headers;
  /** The URL, without the protocol's parameters. */
  url: string;
  #init: RequestInit;
  #fetch: ClientSettings["fetch"];
  #callerHeaders: [string, string][];
  #pool: Deno.HttpClient | undefined;

  /** Throws if the URL already uses one of the protocol's parameters. */
  constructor(
    request: Request,
    init: RequestInit,
    fetch: ClientSettings["fetch"],
  ) {
    this.url = request.url.split("#")[0];
    const [taken] = splitQuery(this.url).parameters.keys();
    if (taken) {
      throw new TypeError(
        `The URL's parameter "${taken}" belongs to the split protocol`,
      );
    }
    this.request = request;
    this.headers = new Headers(request.headers);
    // A server that passes on a form's headers does not make its own calls forms.
    this.headers.delete("sec-fetch-mode");
    this.#callerHeaders = [...this.headers]
      .filter(([name]) => !PACKET_ONLY_HEADERS.test(name));
    if (request.method === "GET" && !isCrossOrigin(this.url)) {
      this.headers.set(CLIENT_HEADER, "1");
    }
    this.#init = { credentials: request.credentials, ...init };
    this.#fetch = fetch;
  }

  /** The URL as errors show it. */
  get where(): string {
    return hidePasswords(this.url.split("?")[0]);
  }

  /** Makes a call. A whole raw reply gives `"raw"`. Never rejects. */
  async call(
    call: Call,
    init: CallInit,
  ): Promise<Envelope | "raw" | CallFailure> {
    const { key, signal, silenceMs, stretch = 1 } = init;
    const { reader = new BatchReader(ignore) } = init;
    let isSilence = false;
    const controller = new AbortController();
    const abort = (): void => controller.abort(signal?.reason);
    if (signal?.aborted) abort();
    signal?.addEventListener("abort", abort);
    const pool = this.#pool;
    const watchdog = silenceMs === undefined
      ? undefined
      : startWatchdog(silenceMs * stretch, () => {
        // A fetch may be slow to end after an abort, and by then the endpoint may be
        // closed.
        if (controller.signal.aborted) return;
        isSilence = true;
        controller.abort(new Error(`nothing came for ${silenceMs} ms or more`));
        if (pool === this.#pool && call.kind !== "release") this.#replacePool();
      });
    try {
      const response = await this.#fetchWithRedirects(
        call,
        init,
        controller.signal,
      );
      const body = response.body?.getReader();
      while (
        body && !(isForeign(reader) && !CHALLENGES.includes(response.status))
      ) {
        watchdog?.feed();
        const { value } = await body.read();
        if (!value) break;
        reader.push(value);
      }
      body?.cancel().catch(ignore);
      if (reader.isWhole) return "raw";
      if (reader.head) throw new Error("the reply was cut short");
      return this.#interpret(call, init, response, concat(reader.chunks));
    } catch (cause) {
      return Object.assign(this.#unreachable(cause, key), { isSilence });
    } finally {
      watchdog?.stop();
      signal?.removeEventListener("abort", abort);
    }
  }

  /** Frees the connections that are ours. Later calls use the shared ones. */
  close(): void {
    this.#pool?.close();
    this.#pool = undefined;
  }

  /** Moves to new connections. Over HTTP/2, Deno would send every repeat down the dead one. */
  #replacePool(): void {
    if ("client" in this.#init) return;
    this.close();
    this.#pool = globalThis.Deno?.createHttpClient?.({});
  }

  /** Follows only the redirects that keep a packet's method, body and origin. */
  async #fetchWithRedirects(
    call: Call,
    { key, body }: CallInit,
    signal: AbortSignal,
  ): Promise<Response> {
    const fetch = this.#fetch;
    const method = body ? this.request.method : "GET";
    for (let hops = 0;; hops++) {
      const response = await fetch(formatCall(this.url, call, key), {
        ...this.#init,
        ...this.#pool && { client: this.#pool },
        method,
        headers: body ? this.headers : this.#callerHeaders,
        body: method === "GET" ? undefined : body as BodyInit,
        redirect: "manual",
        signal,
      });
      const location = response.headers.get("location");
      if (!location || ![307, 308].includes(response.status)) return response;
      const target = new URL(location, this.url);
      if (
        this.request.redirect !== "follow" || hops === MAX_REDIRECTS ||
        target.origin !== new URL(this.url).origin
      ) return response;
      await response.body?.cancel();
      this.url = splitQuery(target.href.split("#")[0]).url;
    }
  }

  #interpret(
    call: Call,
    { key, body }: CallInit,
    response: Response,
    content: Uint8Array<ArrayBuffer>,
  ): Envelope | CallFailure {
    const { status, headers } = response;
    if (CHALLENGES.includes(status)) {
      const challenge = new CarriedResponse(new Response(content, response));
      return new CallFailure(challenge, "no");
    }
    const envelope = parseEnvelope(content);
    if (envelope && envelope.status !== "error") return envelope;
    const sentBytes = body ? lengthOf(body) : 0;
    const message = envelope
      ? explainRefusal(status, envelope.message!)
      : explainForeignReply(this.where, call, sentBytes, response, content);
    const refused = status === 408 || status === 429 ||
      (status === 503 && envelope) || isOlderServer(call, envelope);
    const answer = envelope?.answer;
    const failure = new CallFailure(
      answer
        ? new CarriedResponse(
          makeResponse(this.url, answer, fromBase64(answer.body)),
        )
        : new SplitError(hideSecrets(message, key), { status }),
      refused ? "yes" : isGatewayFailure(status) ? "maybe" : "no",
    );
    failure.retryAfter = headers.get("retry-after");
    failure.refusal = envelope;
    return failure;
  }

  #unreachable(cause: unknown, key: string): CallFailure {
    const problem = hideSecrets(describeError(cause), key);
    const unsent = /connection refused|ECONNREFUSED/i.test(problem);
    // A cause is printed with its error, and may quote the whole URL.
    const options = new URL(this.url).password ? {} : { cause };
    return new CallFailure(
      new SplitError(`Cannot reach ${this.where}: ${problem}`, options),
      unsent ? "yes" : "maybe",
    );
  }
}

/** Whether the call reached an older server than the one that offered an open count. */
function isOlderServer(call: Call, refusal: Envelope | undefined): boolean {
  const isOpen = call.kind === "seal" ||
    (call.kind === "packet" && call.count === Infinity);
  return isOpen &&
    refusal?.message === "Parameter maxPackets must be a whole number";
}

function hideSecrets(text: string, key: string): string {
  return hidePasswords(text).replaceAll(key, "…");
}

/** Whether enough has come to see that the reply, however long, is not ours. */
function isForeign({ head, chunks }: BatchReader): boolean {
  if (head || chunks.length < 16) return false;
  return /^[^\s{\xef]/.test(String.fromCharCode(chunks[0][0]));
}
