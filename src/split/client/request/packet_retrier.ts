// Gets one packet to the server: when to wait, when to ask, and when to repeat.
import type { Attempts } from "../../../internal/patience.ts";
import { delay } from "../../../internal/std.ts";
import { abortable, LONGEST_DELAY_MS } from "../../../internal/time.ts";
import { SplitError } from "../../../engine/error.ts";
import type { Envelope } from "../../wire/envelope.ts";
import type { PacketCall, SealCall } from "../../wire/query.ts";
import { checkReadable, type Payload } from "../body/body.ts";
import { Failure } from "../call/endpoint.ts";
import type { Settings } from "../options.ts";
import { pollDelay, type Session } from "../call/session.ts";

type Delivery = PacketCall | SealCall;
type Outcome = Envelope | Failure;

/**
 * What the server says of a silent packet. It is `"unheard"` if the question
 * got no reply, `"mute"` if the server takes no such questions, and `"unseen"`
 * if the packet may still be creeping into a proxy.
 */
type Silence = "dead" | "unheard" | "mute" | "unseen";

/** What a packet's size may have to do with its failure. */
interface SizeRisk {
  /** Whether smaller packets are known to pass, so that it gets one try. */
  isGrown?: boolean;
  /** Whether none as large has passed yet, and smaller ones could be sent. */
  mayBeCapped?(): boolean;
}

const IDEMPOTENT_METHODS = ["GET", "PUT", "DELETE"];
/** A grown packet may take this long, and then twice what its size explains. */
const GROWN_GRACE_MS = 3000;
const GROWN_SLOWNESS = 16;

/** Delivers the packets of one transfer. */
export class Courier {
  /** Whether every packet has left, so that the handler may have been run. */
  mayBeWhole = false;
  /** How many times the call that makes the request whole has been sent. */
  lastCallTries = 0;
  /** The first envelope of the answer, once a reply has brought it. */
  answer: Envelope | undefined;
  #session: Session;
  #settings: Settings;
  #stop = new AbortController();
  #hasRun = false;
  #underWay = 0;
  /** The link's time for one packet, as last seen. */
  #packetMs = 0;

  /** Makes one for `session`. */
  constructor(session: Session, settings: Settings) {
    this.#session = session;
    this.#settings = settings;
    const { signal } = session;
    signal.addEventListener("abort", () => this.#stop.abort(signal.reason));
  }

  /** Sends a packet until it is taken. Rejects with the `Failure` that ends it. */
  async deliver(
    call: Delivery,
    body: Payload,
    risk: SizeRisk = {},
  ): Promise<Envelope> {
    try {
      const reply = await this.#persist(call, body, risk);
      if (reply.status !== "success") return reply;
      this.answer = reply;
      // The answer shows that every packet came, whatever became of its reply.
      this.#stop.abort();
      return reply;
    } catch (error) {
      if (!this.answer) throw error;
      return this.answer;
    }
  }

  async #persist(
    call: Delivery,
    body: Payload,
    { isGrown = false, mayBeCapped }: SizeRisk,
  ): Promise<Envelope> {
    const session = this.#session;
    const { patience } = session;
    const { signal } = this.#stop;
    const attempts = patience.attempts();
    if (isLast(call)) this.mayBeWhole = true;
    for (let breaks = 0;;) {
      const outcome = await this.#attempt(call, body, attempts, isGrown);
      if (!(outcome instanceof Failure)) {
        patience.progressed();
        return outcome;
      }
      const isBreak = outcome.error.status === undefined;
      if (isBreak) await checkReadable(body);
      if (outcome.retry === "no" || isGrown) throw outcome;
      // A cap may show as a reset, or as a 413 that a page is not allowed to see.
      if (
        isBreak && !this.mayBeWhole && mayBeCapped?.() &&
        await this.#isServerThere() && ++breaks === 2 && !this.mayBeWhole
      ) throw Object.assign(outcome, { isLikelyCap: true });
      if (outcome.retry === "maybe" && this.mayBeWhole) {
        const answer = await this.#awaitHandler(call, outcome, attempts);
        if (answer) return answer;
      }
      if (!await session.backOff(attempts, outcome, signal)) throw outcome;
    }
  }

  async #isServerThere(): Promise<boolean> {
    const reply = await this.#ask(this.#stop.signal);
    return !(reply instanceof Failure) || reply.refusal !== undefined;
  }

  /**
   * A packet that stalls is sent again. The earlier copy is kept while it may
   * only be slow, and the patience doubles, so that any link gets there.
   */
  async #attempt(
    call: Delivery,
    body: Payload,
    attempts: Attempts,
    isGrown: boolean,
  ): Promise<Outcome> {
    const session = this.#session;
    const stop = this.#stop.signal;
    let copies: Promise<Outcome>[] = [];
    let controller = new AbortController();
    const abort = (): void => controller.abort(stop.reason);
    const send = (): void => {
      const { signal } = controller;
      if (isLast(call)) this.lastCallTries++;
      copies.push(session.call(call, { body, signal }) as Promise<Outcome>);
    };
    stop.throwIfAborted();
    stop.addEventListener("abort", abort);
    const [startedAt, sharers] = [Date.now(), ++this.#underWay];
    try {
      send();
      const { stallTimeoutMs } = this.#settings;
      if (isGrown) {
        const hang = this.#untilHung(call, controller.signal);
        return await Promise.race([...copies, hang]);
      }
      for (let [ms, wasSpared] = [stallTimeoutMs, false];; ms *= 2) {
        const allowedMs = ms + 2 * this.#packetMs * this.#underWay;
        const silence = this.#untilSilent(
          call,
          allowedMs,
          ms,
          controller.signal,
        );
        const outcome = await Promise.race([...copies, silence]);
        if (typeof outcome !== "string") {
          if (ms === stallTimeoutMs && !(outcome instanceof Failure)) {
            this.#packetMs = Math.max(Date.now() - startedAt, 1) / sharers;
          }
          return outcome;
        }
        // A server that is busy, or slow to answer a question, may be as slow with the packet.
        const isSlow = outcome === "unheard" || session.maxCalls < Infinity;
        wasSpared = isSlow && !wasSpared;
        if (wasSpared) continue;
        const verdict = this.#judgeSilence(call, outcome, attempts);
        if (verdict === "give up") throw this.#stalled(call);
        if (verdict === "replace") {
          controller.abort();
          [controller, copies] = [new AbortController(), []];
        }
        if (verdict !== "wait") send();
        else ms /= 2;
      }
    } finally {
      this.#underWay--;
      stop.removeEventListener("abort", abort);
      controller.abort();
    }
  }

  /** Waits until a grown packet is far later than the others' speed explains, and is not arriving. */
  async #untilHung(call: Delivery, signal: AbortSignal): Promise<Outcome> {
    const { stallTimeoutMs } = this.#settings;
    const graceMs = Math.min(stallTimeoutMs, GROWN_GRACE_MS);
    await delay(graceMs, { signal });
    const waitMs = this.#packetMs === 0
      ? stallTimeoutMs - graceMs
      : GROWN_SLOWNESS * this.#packetMs * this.#underWay;
    const outcome = await this.#untilSilent(
      call,
      waitMs,
      stallTimeoutMs,
      signal,
    );
    return typeof outcome === "string" ? this.#stalled(call) : outcome;
  }

  /** Waits while the server says that the packet moves or the handler runs. */
  async #untilSilent(
    call: Delivery,
    waitMs: number,
    limitMs: number,
    signal: AbortSignal,
  ): Promise<Outcome | Silence> {
    while (true) {
      const dueAt = Date.now() + waitMs;
      await delay(Math.min(waitMs, LONGEST_DELAY_MS), { signal });
      this.#session.excuseLateTimer(dueAt);
      const reply = await this.#ask(signal);
      if (reply instanceof Failure) {
        if (reply.isFinal) return reply;
        return reply.refusal || reply.retry === "no" ? "mute" : "unheard";
      }
      if (reply.status === "success") return reply;
      const quietMs = reply.status === "running" ? 0 : Math.min(
        ...(reply.arriving ?? []).filter(([index]) => index === indexOf(call))
          .map(([, ms]) => ms),
      );
      if (quietMs === Infinity) return "unseen";
      if (quietMs >= limitMs) return "dead";
      this.#session.patience.progressed();
      waitMs = limitMs - quietMs;
    }
  }

  #judgeSilence(
    call: Delivery,
    silence: Silence,
    attempts: Attempts,
  ): "wait" | "add" | "replace" | "give up" {
    if (silence === "mute" && this.mayBeWhole) {
      // This may be the handler at work. A keyed copy only waits beside it.
      const isSafe = this.#session.keyed ?? this.#settings.keyed;
      return isSafe && this.#settings.retries !== 0 ? "add" : "wait";
    }
    if (!this.#mayRepeat(call)) {
      return attempts.isOverdue() ? "give up" : "wait";
    }
    if (!attempts.spend()) return "give up";
    const isBusy = this.#session.maxCalls < Infinity;
    return silence === "dead" || silence === "unheard" || isBusy
      ? "replace"
      : "add";
  }

  /**
   * After a lost reply, waits as long as the server says that the handler runs.
   * Gives nothing if the packet may be sent again.
   */
  async #awaitHandler(
    call: Delivery,
    failure: Failure,
    attempts: Attempts,
  ): Promise<Envelope | undefined> {
    const { patience, keyed } = this.#session;
    const { signal } = this.#stop;
    for (let polls = 0; keyed !== false; polls++) {
      const reply = await this.#ask(signal);
      if (!(reply instanceof Failure)) {
        if (reply.status === "success") return reply;
        if (reply.status !== "running") break;
        patience.progressed();
        attempts = patience.attempts();
        await pollDelay(polls, signal);
        continue;
      }
      if (reply.isFinal) throw reply;
      if (reply.retry === "no" || this.#mayRepeat(call)) break;
      if (!await this.#session.backOff(attempts, reply, signal)) break;
    }
    if (!this.#mayRepeat(call)) throw this.#unrepeated(failure);
  }

  async #ask(signal: AbortSignal): Promise<Outcome> {
    const reply = await abortable(this.#session.askStatus(), signal);
    if (!(reply instanceof Failure) && reply.status === "running") {
      this.#hasRun = true;
    }
    return reply;
  }

  #mayRepeat(call: Delivery): boolean {
    if (!isLast(call)) return true;
    // Without an id, a server that has lost the transfer would take it as new.
    if (this.#hasRun && call.requestId === undefined) return false;
    return (this.#session.keyed ?? this.#settings.keyed) ||
      IDEMPOTENT_METHODS.includes(this.#session.link.request.method);
  }

  #stalled(call: Delivery): Failure {
    const error = new SplitError(
      `Packet ${indexOf(call)} to ${this.#session.link.where} has stalled: ` +
        `stallTimeoutMs is ${this.#settings.stallTimeoutMs}`,
    );
    const failure = new Failure(error, "no");
    return this.#mayRepeat(call) ? failure : this.#unrepeated(failure);
  }

  #unrepeated(failure: Failure): Failure {
    failure.error.message += this.#hasRun
      ? ". The handler was run, but its answer could not be had"
      : ". The handler may have run, so the call was not repeated; " +
        "pass keyed: true if the server speaks the keyed extension";
    return failure;
  }
}

/** Whether the call is the one that makes its request whole, if none is lost. */
function isLast(call: Delivery): boolean {
  return call.kind === "seal" || call.index === call.count! - 1;
}

function indexOf(call: Delivery): number {
  return call.kind === "seal" ? call.count : call.index;
}
