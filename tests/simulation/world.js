import { Process } from "./process.js";

/**
 * One run: its plan, and the history from which the promises are judged.
 * Every record has times by the run's clock. Since much happens within one
 * millisecond, `moment()` also gives the order.
 */
export class World {
  /** What clients were asked to send: see clients/request.js. */
  requests = [];
  /** Each copy of a call that reached a server: see network.js. */
  calls = [];
  /** Each run of the handler: see server/handler.js. */
  runs = [];
  /** The moments at which a `MemoryStore` was lost with its process. */
  losses = [];
  /** The calls that had left objects in the bucket when it was swept. */
  writers = [];
  /** The names of the faults that have happened. */
  faults = new Set();
  /** The last moment at which a fault was still at work. */
  lastFaultAt = -Infinity;
  /** How many calls the network is holding back. */
  lateCalls = 0;
  /** What was found left over, or still waiting: see simulate.js. */
  remains = [];
  /** Clients and the network live here. */
  outside = new Process("outside");
  /** The lines of the trace, if one is kept. */
  trace;
  startedAt = Date.now();
  #moments = 0;

  constructor(plan, random, keepsTrace) {
    this.plan = plan;
    this.random = random;
    this.calmAt = this.startedAt + plan.faults.stormMs * plan.pace;
    if (keepsTrace) this.trace = [];
  }

  /** The time, with a fraction that makes it later than any given before. */
  moment() {
    return Date.now() - this.startedAt + ++this.#moments / 1e6;
  }

  get isStormy() {
    return Date.now() < this.calmAt;
  }

  /** Whether a fault of this rate happens now. */
  strikes(rate) {
    return rate > 0 && this.isStormy && this.random.chance(rate);
  }

  noteFault(name) {
    this.faults.add(name);
    this.lastFaultAt = this.moment();
    this.note(() => `FAULT: ${name}`);
  }

  /** Adds to the trace. The line is only worded if there is one. */
  note(describe) {
    this.trace?.push(
      `${String(Date.now() - this.startedAt).padStart(8)} ${describe()}`,
    );
  }

  /** Ends early, and without an error, if `signal` aborts. */
  sleep(ms, signal) {
    return new Promise((wake) => {
      const timer = setTimeout(wake, ms * this.plan.pace);
      signal?.addEventListener("abort", () => wake(clearTimeout(timer)));
    });
  }

  /** The owner of a user's transfers. Without that option all have the same. */
  ownerOf(user) {
    return this.plan.owners && (this.plan.owners[user] ?? "a stranger");
  }
}
