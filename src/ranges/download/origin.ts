// Makes the requests to one source, and remembers where its URL leads.
import { abortable } from "../../internal/time.ts";
import { ignore } from "../../internal/errors.ts";
import { DownloadError } from "../error.ts";
import { Credentials } from "./credentials.ts";
import type { Settings } from "./options.ts";
import { discard, followRedirects } from "./redirects.ts";
import { unreachableError } from "./unreachable.ts";

/** What a signed URL answers once it has expired. */
const EXPIRED = [400, 401, 403, 404, 410];

/** Where a URL's redirects ended. Each lookup makes a new object, so `!==` shows that one has happened. */
interface Redirection {
  url: URL;
  /** Whether a request there was given up before any answer came. */
  silent?: boolean;
}

type Ask = (url: URL) => Promise<Response>;

/** The HTTP client for one URL of a download, with its redirects and credentials. */
export class Origin {
  #url: URL;
  #settings: Settings;
  #credentials: Credentials;
  #client: Deno.HttpClient | undefined;
  /**
   * Requests go straight here, so that all reach one node. It is kept until a
   * lookup gives another, because the URL itself may work only once.
   */
  #redirection: Redirection | undefined;
  /** Settles when the lookup that is under way does. */
  #lookup: Promise<void> | undefined;

  /** The caller must call `close`. */
  constructor(url: URL, settings: Settings) {
    this.#settings = settings;
    this.#credentials = new Credentials(settings);
    this.#url = this.#credentials.takeLogin(url);
    // Over HTTP/2, parallel requests would share one connection.
    if (!settings.fetch) this.#client = Deno.createHttpClient({ http2: false });
  }

  /**
   * Makes a GET with the caller's headers and `extra`, and follows redirects.
   * The response's `url` is the final one, without a password.
   */
  async get(
    extra: Record<string, string>,
    signal: AbortSignal,
  ): Promise<Response> {
    const ask: Ask = (start) =>
      followRedirects(start, this.#credentials, (url, headers) => {
        for (const name in extra) headers.set(name, extra[name]);
        return this.#fetch(url, headers, signal);
      });
    const known = this.#redirection;
    if (known?.url.href === this.#url.href) return await this.#lookUp(ask);

    const skipped = known?.silent;
    const outcome = skipped ? undefined : await this.#try(known, ask, signal);
    if (outcome && !(outcome instanceof DownloadError)) return outcome;

    // Calls that need a new redirection at the same time share one lookup.
    if (this.#lookup) await abortable(this.#lookup, signal);
    if (this.#redirection !== known) {
      const shared = await this.#try(this.#redirection, ask, signal);
      if (shared && !(shared instanceof DownloadError)) return shared;
    }
    const lookup = this.#lookUp(ask);
    this.#lookup ??= lookup.then(ignore, ignore).then(() =>
      this.#lookup = undefined
    );
    const response = await lookup;
    if (!EXPIRED.includes(response.status) || !(outcome || skipped)) {
      return response;
    }
    // The URL has expired, but its old destination may have been only briefly out of reach.
    discard(response);
    if (outcome) throw outcome;
    known!.silent = false;
    return await ask(known!.url);
  }

  /** Closes the connections. */
  close(): void {
    this.#client?.close();
  }

  /** Gives nothing if the redirection has expired, and the error if it is out of reach. */
  async #try(
    redirection: Redirection | undefined,
    ask: Ask,
    signal: AbortSignal,
  ): Promise<Response | DownloadError | undefined> {
    if (!redirection) return;
    try {
      const response = await ask(redirection.url);
      // Some servers send an expired link on to a sign-in page.
      const expired = EXPIRED.includes(response.status) ||
        (response.url !== redirection.url.href && isPage(response));
      if (!expired) return response;
      discard(response);
    } catch (error) {
      if (signal.aborted) redirection.silent = true;
      else if (error instanceof DownloadError) return error;
      throw error;
    }
  }

  /** Asks the URL itself, and notes where it leads. */
  async #lookUp(ask: Ask): Promise<Response> {
    const response = await ask(this.#url);
    // A captive portal must not take the place of the file's address.
    if (response.ok && !isPage(response)) {
      this.#redirection = { url: new URL(response.url) };
    }
    return response;
  }

  async #fetch(
    url: URL,
    headers: Headers,
    signal: AbortSignal,
  ): Promise<Response> {
    const { fetch = globalThis.fetch } = this.#settings;
    const init = {
      headers,
      signal,
      redirect: "manual" as const,
      ...this.#client && { client: this.#client },
    };
    signal.throwIfAborted();
    try {
      return await abortable(fetch(url.href, init), signal);
    } catch (cause) {
      signal.throwIfAborted();
      if (cause instanceof Deno.errors.NotCapable) throw cause;
      throw unreachableError(url, cause);
    }
  }
}

function isPage({ status, headers }: Response): boolean {
  return status === 200 &&
    /^text\/html/i.test(headers.get("content-type") ?? "");
}
