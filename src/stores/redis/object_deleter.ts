// Deletes the objects that no transfer needs, whichever server put them.
import { ignore } from "../../internal/errors.ts";
import { setBackgroundTimeout, type Timer } from "../../internal/time.ts";
import type { RedisBodies } from "../bodies/contract.ts";
import type { Script } from "./script.ts";

/** Objects looked at in one step, and so the most that are deleted at once. */
const BATCH = 32;
/** Lets the ends of several transfers share a round. */
const SOON_MS = 50;

/** Runs in the background from the start, and keeps no process alive. */
export class Collector {
  #script: Script;
  #bodies: RedisBodies;
  #leaseMs: number;
  #report: (error: unknown) => void;
  #timer: Timer | undefined;
  #state: "waiting" | "collecting" | "closed" = "waiting";
  #isHurried = false;
  #isFailing = false;

  /** What a server has not deleted within `leaseMs` is lent out again. */
  constructor(
    script: Script,
    bodies: RedisBodies,
    leaseMs: number,
    report: (error: unknown) => void,
  ) {
    this.#script = script;
    this.#bodies = bodies;
    this.#leaseMs = leaseMs;
    this.#report = report;
    this.#wait();
  }

  /** Starts the next round soon. */
  hurry(): void {
    if (this.#isHurried) return;
    this.#isHurried = true;
    if (this.#state === "waiting") this.#wait();
  }

  /** Leaves the rest to other servers. */
  close(): void {
    this.#state = "closed";
    clearTimeout(this.#timer);
  }

  #wait(): void {
    clearTimeout(this.#timer);
    this.#state = "waiting";
    this.#timer = setBackgroundTimeout(() => {
      this.#state = "collecting";
      this.#isHurried = false;
      // That Redis is down is reported by the calls that need it.
      this.#collect().catch(ignore).then(() => {
        if (this.#state !== "closed") this.#wait();
      });
    }, this.#isHurried ? SOON_MS : this.#leaseMs / 2);
  }

  async #collect(): Promise<void> {
    const fields = { most: BATCH, leaseMs: this.#leaseMs };
    for (let goesOn = true; goesOn;) {
      const [doomed, hasMore] = await this.#script.run({
        step: "collect",
        ...fields,
      });
      const outcomes = await Promise.allSettled(
        doomed.map(([name]) => this.#bodies.delete(name)),
      );
      const objects = doomed
        .filter(([, isFinal], at) =>
          isFinal && outcomes[at].status === "fulfilled"
        )
        .map(([name]) => name);
      if (objects.length > 0) {
        await this.#script.run({ step: "collected", objects });
      }
      const failure = outcomes.find((outcome) => outcome.status === "rejected");
      const wasFailing = this.#isFailing;
      if (doomed.length > 0) this.#isFailing = failure !== undefined;
      if (failure && !wasFailing) this.#report(failure.reason);
      goesOn = hasMore !== null && !failure;
    }
  }
}
