// Watches a transfer's calls, so that the command promises only what the server does.
import { ignore } from "../../internal/errors.ts";
import {
  type Envelope,
  isKeptReply,
  parseEnvelope,
} from "../../split/wire/envelope.ts";
import { parseCall, splitQuery } from "../../split/wire/query.ts";
import { uncopied } from "./lazy_blob.ts";

const RUN_FAILURES = [500, 507];

/** A `fetch` for one send, and what its replies have shown. */
export class WatchedFetch implements AsyncDisposable {
  /** Whether the server keeps the transfer for a later command, once that is known. */
  isKept: boolean | undefined;
  /** Whether the server has stored a failure, which a later command would only get again. */
  hasRunFailed = false;
  /** Whether the handler has answered with a status after which the server runs it again. */
  mayRerun = false;
  #latest: Promise<unknown> | undefined;
  #onFound: ((envelope: Envelope) => void) | undefined;

  /** `onFound` is given what the server first says of a transfer that it can resume. */
  constructor(onFound: (envelope: Envelope) => void) {
    this.#onFound = onFound;
  }

  readonly fetch = async (
    url: string,
    init: RequestInit,
  ): Promise<Response> => {
    const kind = init.method === "GET" && parseCall(splitQuery(url), true).kind;
    if (kind === "release") this.isKept = false;
    const body = init.body instanceof Uint8Array
      ? uncopied(init.body)
      : init.body;
    const response = await (this.#latest = fetch(url, { ...init, body }));
    const isJson = response.headers.get("content-type")?.includes("json");
    if (isJson && RUN_FAILURES.includes(response.status)) {
      const envelope = parseEnvelope(await response.clone().bytes());
      this.hasRunFailed = envelope?.keyed === true;
    } else if (isJson && response.status === 503) {
      const envelope = parseEnvelope(await response.clone().bytes());
      if (envelope && isKeptReply(envelope)) this.mayRerun = true;
    } else if (kind === "resume" && isJson) {
      const envelope = parseEnvelope(await response.clone().bytes());
      if (envelope?.offers?.resume) {
        this.isKept = envelope.status !== "unknown";
        this.#onFound?.(envelope);
        this.#onFound = undefined;
      }
    }
    return response;
  };

  /** Keeps the process from exiting before a failed transfer is released. */
  async [Symbol.asyncDispose](): Promise<void> {
    await this.#latest?.catch(ignore);
  }
}
