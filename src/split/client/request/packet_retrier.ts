// Gets each packet to the server: decides when to wait, when to ask, and when to repeat.
import type { Attempts } from "../../../internal/patience.ts";
import { pause } from "../../../internal/retry.ts";
import { delay } from "../../../internal/std.ts";
import {
  abortable,
  LONGEST_DELAY_MS,
  sharedAbortController,
} from "../../../internal/time.ts";
import { SplitError } from "../../../engine/error.ts";
import type { Envelope } from "../../wire/envelope.ts";
import type { PacketCall, SealCall } from "../../wire/query.ts";
import { checkReadable, EMPTY, type Payload } from "../body/body.ts";
import {
  CallFailure,
  type CallOutcome,
  CarriedResponse,
} from "../call/failure.ts";
import { makeResponse } from "../call/make_response.ts";
import { POLL_PACE, type Session } from "../call/session.ts";

type SendingCall = PacketCall | SealCall;

/** A whole request that the server keeps, with the call that runs it again. */
export interface KeptRequest {
  /** How the call of the last run ended. */
  failure: CallFailure;
  call: SendingCall;
  body: Payload;
}

/**
 * What the server says of a packet that has no reply yet: it has `"stopped"`
 * arriving, or is `"unseen"` and may still be in a proxy. Or the question got `"no
 * reply"`, or is `"unsupported"`.
 */
type Silence = "stopped" | "no reply" | "unsupported" | "unseen";

const IDEMPOTENT_METHODS = ["GET", "PUT", "DELETE"];
/** A grown packet may take this long, plus `GROWN_SLOWNESS` times the time of a small one. */
const GROWN_GRACE_MS = 3000;
const GROWN_SLOWNESS = 16;

export class PacketRetrier {
  /** Whether every packet has left, so that the handler may have been run. */
  mayBeWhole = false;
  /** How many times the call that makes the request whole has been sent. */
  lastCallTries = 0;
  /** The first envelope of the answer, once a reply has brought it. */
  answer: Envelope | undefined;
  /** Set in place of `answer` if the run has ended with a status of `rerunOn`. */
  kept: KeptRequest | undefined;
  #session: Session;
  #stop = sharedAbortController();
  #hasRun = false;
  /** The call that closes a resumable request, once it has left. */
  #seal: SealCall | undefined;
  #underWay = 0;
  /** The link's time for one packet, as last seen. */
  #packetMs = 0;

  constructor(session: Session) {
    this.#session = session;
    const { signal } = session;
    signal.addEventListener("abort", () => this.#stop.abort(signal.reason));
  }

  /**
   * Sends a packet until the server takes it, or rejects with the last
   * `CallFailure`. One that `isGrown` gets one try. One that `mayBeCapped` is
   * larger than any that has passed, and could be cut smaller.
   */
  async deliver(
    call: SendingCall,
    body: Payload,
    isGrown = false,
    mayBeCapped = (): boolean => false,
  ): Promise<Envelope> {
    try {
      const reply = await this.#repeatUntilTaken(
        call,
        body,
        isGrown,
        mayBeCapped,
      );
      // An answer to the opening of a `resumeKey` is another call's, and `sendResumed` judges it.
      const opensResumable = this.#session.isResumable &&
        call.requestId === undefined;
      if (reply instanceof CallFailure) this.kept = keep(reply, call, body);
      else if (reply.status !== "success" || opensResumable) return reply;
      else if (!this.mayBeWhole) throw this.#explainEarlyAnswer(call, reply);
      else this.answer = reply;
      // A run shows that every packet has arrived, so the other calls may stop.
      this.#stop.abort();
    } catch (error) {
      if (!this.answer && !this.kept) throw error;
    }
    return this.answer ?? { status: "incomplete" };
  }

  /** Only `beforeUpload` answers a request that is not whole, and only its opening packet. */
  #explainEarlyAnswer({ requestId }: SendingCall, reply: Envelope): SplitError {
    const { url } = this.#session.endpoint;
    return requestId === undefined && reply.keyed && reply.maxPackets === 1
      ? new CarriedResponse(makeResponse(url, reply, reply.packet!))
      : new SplitError("The server answered before the request was whole");
  }

  /** Gives a failure only if the server keeps the request for another run. */
  async #repeatUntilTaken(
    call: SendingCall,
    body: Payload,
    isGrown: boolean,
    mayBeCapped: () => boolean,
  ): Promise<CallOutcome> {
    const session = this.#session;
    const { patience } = session;
    const { signal } = this.#stop;
    const attempts = patience.attempts();
    if (isLast(call)) this.mayBeWhole = true;
    if (call.kind === "seal" && session.isResumable) this.#seal = call;
    for (let breaks = 0;;) {
      const outcome = await this.#sendWatched(call, body, attempts, isGrown);
      if (!(outcome instanceof CallFailure)) {
        patience.progressed();
        return outcome;
      }
      if (outcome.isKept) return outcome;
      const isBreak = outcome.error.status === undefined;
      if (isBreak) await checkReadable(body);
      if (outcome.retry === "no" || isGrown) throw outcome;
      // A cap may show as a reset, or as a 413 that a page is not allowed to see.
      if (
        isBreak && !this.mayBeWhole && mayBeCapped() &&
        await this.#isServerThere() && ++breaks === 2 && !this.mayBeWhole
      ) throw Object.assign(outcome, { isLikelyCap: true });
      if (outcome.retry === "maybe" && this.mayBeWhole) {
        const end = await this.#awaitHandler(call, outcome, attempts);
        if (end) return end;
      }
      if (!await session.backOff(attempts, outcome, signal)) throw outcome;
    }
  }

  async #isServerThere(): Promise<boolean> {
    const reply = await this.#ask(this.#stop.signal);
    return !(reply instanceof CallFailure) || reply.refusal !== undefined;
  }

  /**
   * Sends a packet, and another copy if it stalls. The earlier copy goes on while
   * it may only be slow, and each wait is twice the last, so that even the slowest
   * link succeeds.
   */
  async #sendWatched(
    call: SendingCall,
    body: Payload,
    attempts: Attempts,
    isGrown: boolean,
  ): Promise<CallOutcome> {
    const session = this.#session;
    const stop = this.#stop.signal;
    let copies: Promise<CallOutcome>[] = [];
    let controller = new AbortController();
    const abort = (): void => controller.abort(stop.reason);
    const send = (): void => {
      const { signal } = controller;
      if (isLast(call)) this.lastCallTries++;
      copies.push(session.call(call, { body, signal }) as Promise<CallOutcome>);
    };
    stop.throwIfAborted();
    stop.addEventListener("abort", abort);
    const [startedAt, sharers] = [Date.now(), ++this.#underWay];
    try {
      send();
      const { stallTimeoutMs } = this.#session.settings;
      if (isGrown) {
        const hang = this.#untilHung(call, controller.signal);
        return await Promise.race([...copies, hang]);
      }
      for (let [ms, wasSpared] = [stallTimeoutMs, false];; ms *= 2) {
        const allowedMs = ms + 2 * this.#packetMs * this.#underWay;
        const { signal } = controller;
        const silence = this.#untilSilent(call, allowedMs, ms, signal);
        const outcome = await Promise.race([...copies, silence]);
        if (typeof outcome !== "string") {
          if (ms === stallTimeoutMs && !(outcome instanceof CallFailure)) {
            this.#packetMs = Math.max(Date.now() - startedAt, 1) / sharers;
          }
          return outcome;
        }
        // A server that is busy, or slow to answer a question, may be as slow with the packet.
        const isSlow = outcome === "no reply" || session.isServerBusy;
        wasSpared = isSlow && !wasSpared;
        if (wasSpared) continue;
        const action = this.#chooseAction(call, outcome, attempts);
        if (action === "give up") throw this.#stalled(call);
        if (action === "replace") {
          controller.abort();
          [controller, copies] = [new AbortController(), []];
        }
        if (action !== "wait") send();
        else ms /= 2;
      }
    } finally {
      this.#underWay--;
      stop.removeEventListener("abort", abort);
      controller.abort();
    }
  }

  /** Waits until a grown packet is far later than the others' speed explains, and is not arriving. */
  async #untilHung(
    call: SendingCall,
    signal: AbortSignal,
  ): Promise<CallOutcome> {
    const { stallTimeoutMs } = this.#session.settings;
    const graceMs = Math.min(stallTimeoutMs, GROWN_GRACE_MS);
    await delay(graceMs, { signal });
    const waitMs = this.#packetMs === 0
      ? stallTimeoutMs - graceMs
      : GROWN_SLOWNESS * this.#packetMs * this.#underWay;
    const end = await this.#untilSilent(call, waitMs, stallTimeoutMs, signal);
    return typeof end === "string" ? this.#stalled(call) : end;
  }

  /** Waits while the server says that the packet moves or the handler runs. */
  async #untilSilent(
    call: SendingCall,
    waitMs: number,
    limitMs: number,
    signal: AbortSignal,
  ): Promise<CallOutcome | Silence> {
    while (true) {
      const dueAt = Date.now() + waitMs;
      await delay(Math.min(waitMs, LONGEST_DELAY_MS), { signal });
      this.#session.excuseLateTimer(dueAt);
      const reply = await this.#ask(signal);
      if (reply instanceof CallFailure) {
        if (reply.isFinal) return reply;
        return reply.refusal || reply.retry === "no"
          ? "unsupported"
          : "no reply";
      }
      if (reply.status === "success") return reply;
      const quietMs = reply.status === "running" ? 0 : Math.min(
        ...(reply.arriving ?? []).filter(([index]) => index === indexOf(call))
          .map(([, ms]) => ms),
      );
      if (quietMs === Infinity) return "unseen";
      if (quietMs >= limitMs) return "stopped";
      this.#session.patience.progressed();
      waitMs = limitMs - quietMs;
    }
  }

  #chooseAction(
    call: SendingCall,
    silence: Silence,
    attempts: Attempts,
  ): "wait" | "add" | "replace" | "give up" {
    if (silence === "unsupported" && this.mayBeWhole) {
      // The handler may be running. Only a keyed copy is sure not to run it again.
      const { settings, keyed = settings.keyed } = this.#session;
      return keyed && settings.retries !== 0 ? "add" : "wait";
    }
    if (!this.#mayRepeat(call)) {
      return attempts.isOverdue() ? "give up" : "wait";
    }
    if (!attempts.spend()) return "give up";
    const isLost = silence === "stopped" || silence === "no reply";
    return isLost || this.#session.isServerBusy ? "replace" : "add";
  }

  /**
   * After a lost reply, waits as long as the server says that the handler runs.
   * Gives the answer, or `failure` if the run has left the request kept, or nothing
   * if the packet may be sent again.
   */
  async #awaitHandler(
    call: SendingCall,
    failure: CallFailure,
    attempts: Attempts,
  ): Promise<CallOutcome | undefined> {
    const { patience, keyed } = this.#session;
    const { signal } = this.#stop;
    for (let polls = 0; keyed !== false; polls++) {
      const hadRun = this.#hasRun;
      const reply = await this.#ask(signal);
      if (!(reply instanceof CallFailure)) {
        if (reply.status === "success") return reply;
        if (reply.status === "receiving" && hadRun) return failure;
        if (reply.status !== "running") break;
        patience.progressed();
        attempts = patience.attempts();
        await pause(polls, POLL_PACE, signal);
        continue;
      }
      if (reply.isFinal) throw reply;
      if (reply.retry === "no" || this.#mayRepeat(call)) break;
      if (!await this.#session.backOff(attempts, reply, signal)) break;
    }
    if (!this.#mayRepeat(call)) throw this.#explainNoRepeat(failure);
  }

  async #ask(signal: AbortSignal): Promise<CallOutcome> {
    let reply = await abortable(this.#session.askStatus(), signal);
    const hasEnded = reply instanceof CallFailure
      ? reply.isFinal
      : reply.status === "success";
    if (hasEnded && this.#seal) {
      // A status tells of whichever body was last sent under the `resumeKey`. The
      // seal names this request's id, which any later sender has made invalid.
      reply = await abortable(this.#session.askOnce(this.#seal, EMPTY), signal);
    }
    if (reply instanceof CallFailure) return reply;
    if (reply.status === "running") this.#hasRun = true;
    // A request that is receiving again has had a run that did nothing.
    if (reply.status === "receiving") this.#hasRun = false;
    return reply;
  }

  #mayRepeat(call: SendingCall): boolean {
    if (!isLast(call)) return true;
    // Without an id, a server that has lost the transfer would take it as new.
    if (this.#hasRun && call.requestId === undefined) return false;
    return (this.#session.keyed ?? this.#session.settings.keyed) ||
      IDEMPOTENT_METHODS.includes(this.#session.endpoint.request.method);
  }

  #stalled(call: SendingCall): CallFailure {
    const error = new SplitError(
      `Packet ${
        indexOf(call)
      } to ${this.#session.endpoint.where} has stalled: ` +
        `stallTimeoutMs is ${this.#session.settings.stallTimeoutMs}`,
    );
    const failure = new CallFailure(error, "no");
    return this.#mayRepeat(call) ? failure : this.#explainNoRepeat(failure);
  }

  #explainNoRepeat(failure: CallFailure): CallFailure {
    failure.error.message += this.#hasRun
      ? ". The handler was run, but its answer could not be had"
      : ". The handler may have run, so the call was not repeated; " +
        "pass keyed: true if the server speaks the keyed extension";
    return failure;
  }
}

/** A seal resends nothing, but it needs an id, which a request of one packet may never have learned. */
function keep(
  failure: CallFailure,
  call: SendingCall,
  body: Payload,
): KeptRequest {
  const requestId = failure.refusal?.id ?? call.requestId;
  if (requestId === undefined) return { failure, call, body };
  const seal = { kind: "seal", requestId, count: call.count! } as const;
  return { failure, call: seal, body: EMPTY };
}

/** Whether the call is the one that makes its request whole, if none is lost. */
function isLast(call: SendingCall): boolean {
  return call.kind === "seal" || call.index === call.count! - 1;
}

function indexOf(call: SendingCall): number {
  return call.kind === "seal" ? call.count : call.index;
}
