// Deletes the objects that no transfer needs, whichever server put them.
import { ignore } from "../../internal/errors.ts";
import { setBackgroundTimeout, type Timer } from "../../internal/time.ts";
import type { RedisBodies } from "../bodies/contract.ts";
import type { Script } from "./script.ts";

/** One step checks this many objects, which also bounds the deletes under way. */
const OBJECTS_PER_STEP = 32;
/** A hurried round waits this long, so that transfers that end together share it. */
const SOON_MS = 50;

/** Deletes in rounds from the moment it is made. Its timer keeps no process alive. */
export class ObjectDeleter {
  #script: Script;
  #bodies: RedisBodies;
  #leaseMs: number;
  #report: (error: unknown) => void;
  #timer: Timer | undefined;
  #state: "waiting" | "collecting" | "closed" = "waiting";
  #isHurried = false;
  #isFailing = false;

  /** An object that is not deleted within `leaseMs` is offered again, to any server. */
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

  /** Stops the rounds. Other servers delete what is left. */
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
      // A failure of Redis is ignored here, because the calls that need Redis report it.
      this.#deleteDue().catch(ignore).then(() => {
        if (this.#state !== "closed") this.#wait();
      });
    }, this.#isHurried ? SOON_MS : this.#leaseMs / 2);
  }

  async #deleteDue(): Promise<void> {
    const args = { most: OBJECTS_PER_STEP, leaseMs: this.#leaseMs };
    for (let goesOn = true; goesOn;) {
      const [due, hasMore] = await this.#script.run("collect", args);
      const outcomes = await Promise.allSettled(
        due.map(([name]) => this.#bodies.delete(name)),
      );
      // An object that is not final may still be put, so Redis must remember it.
      const objects = due.flatMap(([name, isFinal], at) =>
        isFinal && outcomes[at].status === "fulfilled" ? [name] : []
      );
      if (objects.length > 0) {
        await this.#script.run("collected", { objects });
      }
      const failure = outcomes.find((outcome) => outcome.status === "rejected");
      const wasFailing = this.#isFailing;
      if (due.length > 0) this.#isFailing = failure !== undefined;
      if (failure && !wasFailing) this.#report(failure.reason);
      goesOn = hasMore !== null && !failure;
    }
  }
}
