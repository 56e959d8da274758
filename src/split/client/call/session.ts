// One transfer under one key: what is known of the server, and its release.
import type { Attempts, Patience } from "../../../internal/patience.ts";
import { delay } from "../../../internal/std.ts";
import type { Announcement, Envelope } from "../../wire/envelope.ts";
import { type Call, KEEPING_PREFIX } from "../../wire/query.ts";
import { type CallInit, Failure, type Link } from "./endpoint.ts";

const RELEASE_TIMEOUT_MS = 2000;
const LONGEST_QUESTION_MS = 10_000;
/** The wait for a silent reply stops doubling here. */
const LONGEST_SILENCE_MS = 300_000;
/** No wait between two tries is longer, unless the server asks for it. */
const LONGEST_BACK_OFF_MS = 10_000;
/** A timer that is later than this shows that the process was not running. */
const LATE_MS = 1000;
const QUESTIONS = ["status", "resume", "list"];

/** Waits before asking again whether the handler runs: from 0.1 s up to 2 s. */
export function pollDelay(polls: number, signal: AbortSignal): Promise<void> {
  return delay(Math.min(100 * 1.5 ** polls, 2000), { signal });
}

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
  /** The most calls that a busy server wants under way now. */
  maxCalls = Infinity;
  /** Whether the server has been out of reach. */
  sawOutage = false;
  /** Whether the transfer stays on the server when the session closes. */
  readonly isResumable: boolean;
  #key: string;
  #stallTimeoutMs: number;
  #controller = new AbortController();
  #closed: Promise<void> | undefined;
  #mayBeHeld = false;
  /** Doubles each time that a reply is given up, so that any slow server is heard in the end. */
  #stretch = 1;
  #status: Promise<Envelope | Failure> | undefined;
  #onAbort = (): void => void this.close(this.link.request.signal.reason);

  /** The session closes when the caller aborts. A given `key` makes it resumable. */
  constructor(
    link: Link,
    patience: Patience,
    stallTimeoutMs: number,
    key?: string,
  ) {
    this.isResumable = key !== undefined;
    this.#key = key ?? KEEPING_PREFIX + crypto.randomUUID();
    this.#stallTimeoutMs = stallTimeoutMs;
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
    const { signal = this.signal, silenceMs } = init;
    signal.throwIfAborted();
    const isPacket = call.kind === "packet";
    if (isPacket) this.#mayBeHeld = true;
    const [stretch, startedAt] = [this.#stretch, Date.now()];
    const outcome = await this.link.call(call, {
      ...init,
      signal,
      stretch,
      key: this.#key,
    });
    signal.throwIfAborted();
    if (silenceMs !== undefined) {
      if (outcome instanceof Failure && outcome.isSilence) {
        this.excuseLateTimer(startedAt + silenceMs * stretch);
        if (silenceMs * stretch < LONGEST_SILENCE_MS) {
          this.#stretch = Math.max(this.#stretch, stretch * 2);
        }
      } else if (
        !(outcome instanceof Failure) && Date.now() - startedAt < silenceMs / 2
      ) {
        this.#stretch = Math.max(this.#stretch / 2, 1);
      }
    }
    const envelope = outcome instanceof Failure ? outcome.refusal : outcome;
    if (typeof envelope === "object" && envelope.limits) {
      this.maxCalls = maxCallsOf(envelope.limits);
    }
    if (!(outcome instanceof Failure)) {
      if (outcome !== "raw") this.#learn(outcome);
    } else if (!QUESTIONS.includes(call.kind)) {
      if (isPacket) this.#mayBeHeld = outcome.retry === "maybe";
      if (outcome.refusal?.keyed) this.keyed = true;
      // A full store may drop a transfer that waits for room.
      if (outcome.error.status === 503) this.sawOutage = true;
      if (outcome.refusal) this.patience.reached();
      else if (outcome.retry !== "no") this.sawOutage = true;
    }
    return outcome;
  }

  /** Asks how far the transfer is, once. All who ask meanwhile share the one call. */
  askStatus(): Promise<Envelope | Failure> {
    return this.#status ??= this.#askOnce({ kind: "status" })
      .finally(() => this.#status = undefined);
  }

  /** Waits for the next try after `failure`, and says whether there may be one. */
  async backOff(
    attempts: Attempts,
    { retryAfter }: Failure,
    signal: AbortSignal = this.signal,
  ): Promise<boolean> {
    const dueAt = Date.now() + LONGEST_BACK_OFF_MS;
    if (!await attempts.wait(retryAfter, signal)) return false;
    if (!retryAfter) this.excuseLateTimer(dueAt);
    return true;
  }

  /** Time in which this process did not run is not held against the server. */
  excuseLateTimer(dueAt: number): void {
    if (Date.now() - dueAt > LATE_MS) this.patience.progressed();
  }

  #askOnce(call: Call): Promise<Envelope | Failure> {
    const silenceMs = Math.min(this.#stallTimeoutMs, LONGEST_QUESTION_MS);
    return this.call(call, { silenceMs }) as Promise<
      Envelope | Failure
    >;
  }

  /** Asks until a reply comes. Rejects with the last `Failure` if none does. */
  async ask(call: Call): Promise<Envelope | Failure> {
    const attempts = this.patience.attempts();
    while (true) {
      const reply = await this.#askOnce(call);
      if (!(reply instanceof Failure) || reply.retry === "no") return reply;
      if (reply.refusal) this.patience.reached();
      if (!await this.backOff(attempts, reply)) throw reply;
    }
  }

  /** Frees the transfer on the server, if that can be done at once. Never rejects. */
  async release(): Promise<void> {
    const init = { key: this.#key, silenceMs: RELEASE_TIMEOUT_MS };
    await this.link.call({ kind: "release" }, init);
  }

  /** Closes after the whole answer has been read. */
  async finish(): Promise<void> {
    // Only a next call with the same key needs the release to have arrived.
    if (this.isResumable) await this.release();
    this.close();
  }

  /** Stops all calls, and frees the transfer unless it is resumable. Never rejects. */
  close(reason?: unknown): Promise<void> {
    this.link.request.signal.removeEventListener("abort", this.#onAbort);
    this.#closed ??= this.#leave();
    this.#controller.abort(reason);
    return this.#closed;
  }

  #learn({ status, keyed, limits, offers }: Envelope): void {
    this.patience.reached();
    if (offers) this.announced = { limits, offers };
    // A server that does not know the transfer may be another, or may have restarted.
    if (status === "unknown") return;
    this.keyed = keyed === true;
  }

  async #leave(): Promise<void> {
    if (!this.isResumable && (this.keyed ?? this.#mayBeHeld)) {
      await this.release();
    }
    this.link.close();
  }
}

/** A value that is no count of calls is taken as absent. */
function maxCallsOf({ maxCalls = 0 }: { maxCalls?: number }): number {
  return Number.isSafeInteger(maxCalls) && maxCalls >= 1 ? maxCalls : Infinity;
}
