// Makes a download's requests: redirects, credentials and connections.
import { abortable } from "../../internal/time.ts";
import { describeError, ignore } from "../../internal/errors.ts";
import { DownloadError } from "../error.ts";
import type { Settings } from "./options.ts";

const CREDENTIALS = ["authorization", "cookie", "proxy-authorization"];
/** What a signed URL answers once it has expired. */
const EXPIRED = [400, 401, 403, 404, 410];

/** One source of a download: its URL, or a mirror. */
export class Origin {
  #url: URL;
  #settings: Settings;
  #client: Deno.HttpClient | undefined;
  /** Where the URL led. Staying there keeps all requests on one mirror. */
  #resolved: string | undefined;

  /** It must be closed. */
  constructor(url: URL, settings: Settings) {
    this.#url = url;
    this.#settings = settings;
    // Over HTTP/2, parallel requests would share one connection.
    if (!settings.fetch) this.#client = Deno.createHttpClient({ http2: false });
  }

  /** Makes a GET with the caller's headers and `extra`. */
  async get(
    extra: Record<string, string>,
    signal: AbortSignal,
  ): Promise<Response> {
    const url = this.#url;
    const resolved = this.#resolved;
    const headers = new Headers(this.#settings.headers);
    for (const [name, value] of Object.entries(extra)) headers.set(name, value);
    if (url.origin !== this.#settings.url.origin) {
      for (const name of CREDENTIALS) headers.delete(name);
    }
    if (resolved) {
      const reduced = new Headers(headers);
      if (new URL(resolved).origin !== url.origin) {
        for (const name of CREDENTIALS) reduced.delete(name);
      }
      const response = await this.#fetch(resolved, reduced, signal).catch(
        ignore,
      );
      if (response && !EXPIRED.includes(response.status)) return response;
      response?.body?.cancel().catch(ignore);
      this.#resolved = undefined;
    }
    const response = await this.#fetch(url.href, headers, signal);
    if (response.ok && response.redirected) this.#resolved = response.url;
    return response;
  }

  /** Closes the connections. */
  close(): void {
    this.#client?.close();
  }

  async #fetch(
    url: string,
    headers: Headers,
    signal: AbortSignal,
  ): Promise<Response> {
    const { fetch = globalThis.fetch } = this.#settings;
    const init = {
      headers,
      signal,
      ...this.#client && { client: this.#client },
    };
    signal.throwIfAborted();
    try {
      return await abortable(fetch(url, init), signal);
    } catch (cause) {
      if (signal.aborted || cause instanceof Deno.errors.NotCapable) {
        throw cause;
      }
      // A URL may hold credentials, so the message has only its host.
      const problem = describeError(cause).replace(
        / for url \(.*?\)| for http\S+/,
        "",
      );
      const message = `Cannot reach ${new URL(url).host}: ${problem}`;
      throw new DownloadError("incomplete", message, { cause });
    }
  }
}
