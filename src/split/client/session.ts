// One transfer under one key: what is known of the server, and its release.
import type { Patience } from "../../internal/patience.ts";
import type { Announcement, Envelope } from "../wire/envelope.ts";
import { type Call, KEEPING_PREFIX } from "../wire/query.ts";
import { type CallInit, Failure, type Link } from "./link.ts";

const RELEASE_TIMEOUT_MS = 2000;

/** One transfer, as its client sees it. */
export class Session {
  /** The way to the server. */
  readonly link: Link;
  /** How long its calls are repeated. */
  readonly patience: Patience;
  /** Whether the server speaks the keyed extension, once it has answered. */
  keyed: boolean | undefined;
  /** What the server has said of itself. */
  announced: Announcement = {};
  /** Whether the server has been out of reach. */
  sawOutage = false;
  #key = KEEPING_PREFIX + crypto.randomUUID();
  #controller = new AbortController();
  #closed: Promise<void> | undefined;
  #mayBeHeld = false;
  #onAbort = (): void => void this.close(this.link.request.signal.reason);

  /** The session closes when the caller aborts. */
  constructor(link: Link, patience: Patience) {
    this.link = link;
    this.patience = patience;
    link.request.signal.throwIfAborted();
    link.request.signal.addEventListener("abort", this.#onAbort);
  }

  /** Aborts when the session closes. */
  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  /** Makes a call once. Rejects only if its signal, or the session's, aborts. */
  async call(
    call: Call,
    init: Omit<CallInit, "key"> = {},
  ): Promise<Envelope | "raw" | Failure> {
    const { signal = this.signal } = init;
    signal.throwIfAborted();
    const isPacket = call.kind === "packet";
    if (isPacket) this.#mayBeHeld = true;
    const outcome = await this.link.call(call, {
      ...init,
      signal,
      key: this.#key,
    });
    signal.throwIfAborted();
    if (!(outcome instanceof Failure)) {
      if (outcome !== "raw") this.#learn(outcome);
    } else if (call.kind !== "status") {
      if (isPacket) this.#mayBeHeld = outcome.retry === "maybe";
      if (outcome.refusal?.keyed) this.keyed = true;
      if (outcome.refusal) this.patience.reached();
      else if (outcome.retry !== "no") this.sawOutage = true;
    }
    return outcome;
  }

  /** Stops all calls and frees the transfer on the server. Never rejects. */
  close(reason?: unknown): Promise<void> {
    this.link.request.signal.removeEventListener("abort", this.#onAbort);
    this.#closed ??= this.#release();
    this.#controller.abort(reason);
    return this.#closed;
  }

  #learn({ status, keyed, limits, offers }: Envelope): void {
    this.patience.reached();
    // A server that does not know the transfer may be another, or may have restarted.
    if (status === "unknown") return;
    this.keyed = keyed === true;
    if (offers) this.announced = { limits, offers };
  }

  async #release(): Promise<void> {
    if (this.keyed ?? this.#mayBeHeld) {
      const init = { key: this.#key, silenceMs: RELEASE_TIMEOUT_MS };
      await this.link.call({ kind: "release" }, init);
    }
    this.link.close();
  }
}
