// The calls of one transfer: how each is made, and when it may be repeated.
import { describeError, ignore } from "../../internal/errors.ts";
import { backOff, isGatewayFailure } from "../../internal/retry.ts";
import type { SplitFetchOptions } from "./options.ts";
import { SplitError } from "../error.ts";
import { type Call, formatCall, splitQuery } from "../wire/query.ts";
import { type Envelope, parseEnvelope } from "../wire/envelope.ts";

type Policy = Required<Pick<SplitFetchOptions, "fetch" | "retries" | "keyed">>;

interface Failure {
  error: Error;
  /** `"maybe"`: the call might have reached the server, and had its effect. */
  retry: "yes" | "maybe" | "no";
  retryAfter?: string | null;
}

const IDEMPOTENT_METHODS = ["GET", "PUT", "DELETE"];
/** Headers about the request's body or the handler's resource, not the caller. */
const PACKET_ONLY_HEADERS = /^(content-|if-|range$)/;
const RELEASE_TIMEOUT_MS = 2000;
const MAX_REDIRECTS = 5;

/** Carries a 401, 403 or 407 from in front of the wrapper to the caller. */
export class Challenge extends SplitError {
  /** The reply, unread. */
  readonly response: Response;

  /** Wraps `response`. */
  constructor(response: Response) {
    super(`The server answered ${response.status}`, response);
    this.response = response;
  }
}

/** One transfer, as its client sees it. */
export class Session {
  /** The headers of each packet. */
  readonly headers: Headers;
  /** The URL, without the protocol's parameters. */
  url: string;
  /** Whether the server speaks the keyed extension, once it has answered. */
  keyed: boolean | undefined;
  #request: Request;
  #init: RequestInit;
  #policy: Policy;
  #key = crypto.randomUUID();
  #controller = new AbortController();
  #callerHeaders: [string, string][];
  #closed: Promise<void> | undefined;
  #mayBeHeld = false;
  #onAbort = (): void => void this.close(this.#request.signal.reason);

  /** Throws if the URL already uses one of the protocol's parameters. */
  constructor(request: Request, init: RequestInit, policy: Policy) {
    this.url = request.url.split("#")[0];
    const [taken] = splitQuery(this.url).parameters.keys();
    if (taken) {
      throw new TypeError(
        `The URL's parameter "${taken}" belongs to the split protocol`,
      );
    }
    this.headers = new Headers(request.headers);
    this.#callerHeaders = [...request.headers]
      .filter(([name]) => !PACKET_ONLY_HEADERS.test(name));
    this.#request = request;
    this.#init = { credentials: request.credentials, ...init };
    this.#policy = policy;
    request.signal.addEventListener("abort", this.#onAbort);
  }

  /** Aborts when the session closes. */
  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  /** Makes a call, with retries, and gives its envelope unless it is an error. */
  async send(call: Call, body?: Uint8Array): Promise<Envelope> {
    for (let attempt = 0;; attempt++) {
      this.signal.throwIfAborted();
      const outcome = await this.#attempt(call, body);
      this.signal.throwIfAborted();
      if ("status" in outcome) return outcome;
      const { error, retry, retryAfter } = outcome;
      if (retry === "no" || attempt >= this.#policy.retries) throw error;
      if (retry === "maybe" && !this.#mayRepeat(call)) {
        error.message += ". The handler may have run, so the call was not " +
          "repeated; pass keyed: true if the server speaks the keyed extension";
        throw error;
      }
      if (!await backOff(attempt, retryAfter, this.signal)) throw error;
    }
  }

  /** Stops all calls and frees the transfer on the server. Never rejects. */
  close(reason?: unknown): Promise<void> {
    this.#request.signal.removeEventListener("abort", this.#onAbort);
    this.#closed ??= this.#release().catch(ignore);
    this.#controller.abort(reason);
    return this.#closed;
  }

  async #release(): Promise<void> {
    if (!(this.keyed ?? this.#mayBeHeld)) return;
    const timeout = new AbortController();
    const timer = setTimeout(() => timeout.abort(), RELEASE_TIMEOUT_MS);
    try {
      const call: Call = { kind: "release" };
      await (await this.#fetch(call, undefined, timeout.signal)).arrayBuffer();
    } finally {
      clearTimeout(timer);
    }
  }

  #mayRepeat(call: Call): boolean {
    const completes = call.kind === "packet" && call.index === call.count! - 1;
    return !completes || (this.keyed ?? this.#policy.keyed) ||
      IDEMPOTENT_METHODS.includes(this.#request.method);
  }

  async #attempt(call: Call, body?: Uint8Array): Promise<Envelope | Failure> {
    let response: Response;
    let content: Uint8Array<ArrayBuffer>;
    this.#mayBeHeld = true;
    try {
      response = await this.#follow(call, body);
      content = new Uint8Array(await response.arrayBuffer());
    } catch (cause) {
      const problem = describeError(cause).replaceAll(this.#key, "…");
      const unsent = /connection refused|ECONNREFUSED/i.test(problem);
      const message = `Cannot reach ${this.#where()}: ${problem}`;
      this.#mayBeHeld = !unsent;
      return {
        error: new SplitError(message, { cause }),
        retry: unsent ? "yes" : "maybe",
      };
    }

    const { status, headers } = response;
    const envelope = parseEnvelope(content);
    this.#mayBeHeld = isGatewayFailure(status);
    if ([401, 403, 407].includes(status)) {
      const challenge = new Challenge(new Response(content, response));
      return { error: challenge, retry: "no" };
    }
    if (envelope && (envelope.status !== "error" || envelope.keyed)) {
      this.keyed = envelope.keyed === true;
    }
    if (envelope && envelope.status !== "error") return envelope;
    const message = envelope
      ? `The server answered ${status}: ${envelope.message}`
      : this.#explain(response, body);
    const refused = status === 429 || (status === 503 && envelope);
    return {
      error: new SplitError(message, { status }),
      retry: refused ? "yes" : isGatewayFailure(status) ? "maybe" : "no",
      retryAfter: headers.get("retry-after"),
    };
  }

  /** Follows only the redirects that keep a packet's method, body and origin. */
  async #follow(call: Call, body?: Uint8Array): Promise<Response> {
    for (let hops = 0;; hops++) {
      const response = await this.#fetch(call, body, this.signal);
      const location = response.headers.get("location");
      if (!location || ![307, 308].includes(response.status)) return response;
      const target = new URL(location, this.url);
      if (
        this.#request.redirect !== "follow" || hops === MAX_REDIRECTS ||
        target.origin !== new URL(this.url).origin
      ) return response;
      await response.body?.cancel();
      this.url = splitQuery(target.href.split("#")[0]).url;
    }
  }

  #fetch(
    call: Call,
    body: Uint8Array | undefined,
    signal: AbortSignal,
  ): Promise<Response> {
    const { fetch } = this.#policy;
    const method = body ? this.#request.method : "GET";
    return fetch(formatCall(this.url, call, this.#key), {
      ...this.#init,
      method,
      headers: body ? this.headers : this.#callerHeaders,
      body: method === "GET" ? undefined : body as BodyInit,
      redirect: "manual",
      signal,
    });
  }

  /** Says what a reply without an envelope means, and what to change. */
  #explain({ status, headers, type }: Response, body?: Uint8Array): string {
    if (status === 413) {
      return `A proxy or server answered 413 to a packet of ` +
        `${body?.length ?? 0} bytes: lower packetSize below its body limit`;
    }
    if (type === "opaqueredirect" || (status >= 300 && status < 400)) {
      const target = splitQuery(headers.get("location") ?? "elsewhere").url;
      return `${this.#where()} redirects to ${target}: use the final URL`;
    }
    if (status === 429 || isGatewayFailure(status)) {
      return `${this.#where()} answered ${status}`;
    }
    const advice = body
      ? "Wrap its handler in withSplitRequests, or use fetch"
      : "Route GET on this path to the same wrapper";
    return `${this.#where()} does not speak the split protocol: ` +
      `it answered ${status} without an envelope. ${advice}`;
  }

  #where(): string {
    return this.url.split("?")[0];
  }
}
