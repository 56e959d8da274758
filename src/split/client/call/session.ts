// Makes the calls of one transfer, learns from their replies, and releases it at the end.
import type { Attempts, Patience } from "../../../internal/patience.ts";
import type { Pace } from "../../../internal/retry.ts";
import { sharedAbortController } from "../../../internal/time.ts";
import type { Announcement, Envelope } from "../../wire/envelope.ts";
import { type Call, isResumable } from "../../wire/query.ts";
import type { Payload } from "../body/body.ts";
import type { ClientSettings } from "../options.ts";
import type { CallInit, Endpoint } from "./endpoint.ts";
import { CallFailure, type CallOutcome } from "./failure.ts";

const RELEASE_TIMEOUT_MS = 2000;
const LONGEST_QUESTION_MS = 10_000;
/** The wait for a silent reply stops doubling here. */
const LONGEST_SILENCE_MS = 300_000;
/** No wait between two tries is longer, unless the server asks for it. */
const LONGEST_BACK_OFF_MS = 10_000;
/** A timer that is later than this shows that the process was not running. */
const LATE_MS = 1000;
const QUESTIONS = ["status", "resume", "list"];

/** The waits between questions about a handler that is still running. */
export const POLL_PACE: Pace = { firstMs: 100, longestMs: 2000 };

export class Session {
  readonly endpoint: Endpoint;
  readonly patience: Patience;
  readonly settings: ClientSettings;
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
  #controller = sharedAbortController();
  /** Aborts when the session closes. */
  readonly signal: AbortSignal = this.#controller.signal;
  #closed: Promise<void> | undefined;
  #released: Promise<void> | undefined;
  #mayBeStored = false;
  /** Whether the server is known to hold nothing that a release would free. */
  #isFree = false;
  /** Multiplies the wait for a reply. It doubles at each timeout, so that a slow server is heard. */
  #stretch = 1;
  #status: Promise<CallOutcome> | undefined;
  #onAbort = (): void => void this.close(this.endpoint.request.signal.reason);

  /** The session closes when the caller aborts. */
  constructor(
    endpoint: Endpoint,
    patience: Patience,
    settings: ClientSettings,
    key: string,
  ) {
    this.isResumable = isResumable(key);
    this.#key = key;
    this.settings = settings;
    this.endpoint = endpoint;
    this.patience = patience;
    endpoint.request.signal.throwIfAborted();
    endpoint.request.signal.addEventListener("abort", this.#onAbort);
  }

  /** Whether the server has asked for fewer calls. */
  get isServerBusy(): boolean {
    return this.maxCalls < Infinity;
  }

  /** Makes a call once. Rejects only if its signal, or the session's, aborts. */
  async call(
    call: Call,
    init: Omit<CallInit, "key"> = {},
  ): Promise<CallOutcome | "raw"> {
    const { signal = this.signal, silenceMs } = init;
    signal.throwIfAborted();
    if (call.kind === "packet") this.#mayBeStored = true;
    const [stretch, startedAt] = [this.#stretch, Date.now()];
    const outcome = await this.endpoint.call(call, {
      ...init,
      signal,
      stretch,
      key: this.#key,
    });
    signal.throwIfAborted();
    if (outcome instanceof CallFailure) {
      if (outcome.isSilence) {
        const waitedMs = silenceMs! * stretch;
        this.excuseLateTimer(startedAt + waitedMs);
        if (waitedMs < LONGEST_SILENCE_MS) {
          this.#stretch = Math.max(this.#stretch, stretch * 2);
        }
      }
      this.#learnFromFailure(call, outcome);
    } else {
      if (silenceMs !== undefined && Date.now() - startedAt < silenceMs / 2) {
        this.#stretch = Math.max(this.#stretch / 2, 1);
      }
      if (outcome !== "raw") this.#learn(outcome);
    }
    return outcome;
  }

  /** Asks how far the transfer is, once. All who ask meanwhile share the one call. */
  askStatus(): Promise<CallOutcome> {
    return this.#status ??= this.askOnce({ kind: "status" })
      .finally(() => this.#status = undefined);
  }

  /** Waits for the next try after `failure`, and says whether there may be one. */
  async backOff(
    attempts: Attempts,
    { retryAfter }: CallFailure,
    signal: AbortSignal = this.signal,
  ): Promise<boolean> {
    const dueAt = Date.now() + LONGEST_BACK_OFF_MS;
    if (!await attempts.wait(retryAfter, signal)) return false;
    if (!retryAfter) this.excuseLateTimer(dueAt);
    return true;
  }

  /** Renews the patience if a timer was late, since the process was then asleep. */
  excuseLateTimer(dueAt: number): void {
    if (Date.now() - dueAt > LATE_MS) this.patience.progressed();
  }

  /** Makes a call whose reply should come at once. */
  askOnce(call: Call, body?: Payload): Promise<CallOutcome> {
    const silenceMs = Math.min(
      this.settings.stallTimeoutMs,
      LONGEST_QUESTION_MS,
    );
    return this.call(call, { silenceMs, body }) as Promise<CallOutcome>;
  }

  /** Asks until a reply comes. Rejects with the last `CallFailure` if none does. */
  async ask(call: Call): Promise<CallOutcome> {
    const attempts = this.patience.attempts();
    while (true) {
      const reply = await this.askOnce(call);
      if (!(reply instanceof CallFailure) || reply.retry === "no") return reply;
      if (reply.refusal) this.patience.reached();
      if (!await this.backOff(attempts, reply)) throw reply;
    }
  }

  /**
   * Frees the transfer on the server, if that can be done at once. With a
   * `responseId`, only the transfer that has that answer. Never rejects.
   */
  async release(responseId?: number): Promise<void> {
    const init = { key: this.#key, silenceMs: RELEASE_TIMEOUT_MS };
    await this.endpoint.call({ kind: "release", responseId }, init);
  }

  /** Frees the transfer once, unless it is resumable. Never rejects. */
  releaseIfHeld(): Promise<void> | undefined {
    const isHeld = !this.#isFree && (this.keyed ?? this.#mayBeStored);
    if (isHeld && !this.isResumable) return this.#released ??= this.release();
  }

  /** Closes after the whole answer has been read. */
  async finish(responseId: number): Promise<void> {
    // Only a next call with the same key needs the release to have arrived.
    if (this.isResumable) await this.release(responseId);
    this.close();
  }

  /** Stops all calls, and frees the transfer unless it is resumable. Never rejects. */
  close(reason?: unknown): Promise<void> {
    this.endpoint.request.signal.removeEventListener("abort", this.#onAbort);
    this.#closed ??= this.#releaseAndDisconnect();
    this.#controller.abort(reason);
    return this.#closed;
  }

  #learn({ status, id, keyed, limits, offers }: Envelope): void {
    // This id marks a refusal by `beforeUpload`, which leaves nothing to release.
    if (id === -1) this.#isFree = true;
    this.patience.reached();
    if (limits) this.maxCalls = maxCallsOf(limits);
    if (offers) this.announced = { limits, offers };
    // A server that does not know the transfer may be another, or may have restarted.
    if (status !== "unknown") this.keyed = keyed === true;
  }

  #learnFromFailure(
    { kind }: Call,
    { refusal, retry, error }: CallFailure,
  ): void {
    if (refusal?.limits) this.maxCalls = maxCallsOf(refusal.limits);
    if (QUESTIONS.includes(kind)) return;
    if (kind === "packet") this.#mayBeStored = retry === "maybe";
    if (refusal?.keyed) this.keyed = true;
    if (refusal) this.patience.reached();
    // A 503 counts too, because a full store may drop a transfer that waits for room.
    this.sawOutage ||= error.status === 503 || (!refusal && retry !== "no");
  }

  async #releaseAndDisconnect(): Promise<void> {
    await this.releaseIfHeld();
    this.endpoint.close();
  }
}

/** A `maxCalls` that is not a positive integer sets no limit. */
function maxCallsOf({ maxCalls = 0 }: { maxCalls?: number }): number {
  return Number.isSafeInteger(maxCalls) && maxCalls >= 1 ? maxCalls : Infinity;
}
