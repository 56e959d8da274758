// Makes steps atomic without a lock. Each key has a log of numbered entries, and each
// entry holds the whole state. A step counts only if it creates the next entry.
import { pause } from "../../internal/retry.ts";
import type { BucketBodies } from "../bodies/contract.ts";
import type { SplitCaller } from "../contract.ts";
import { scopeOf } from "../conventions.ts";
import type { BucketStoreOptions } from "./options.ts";
import { CLOCK_TOLERANCE_MS, firstObject, Probe } from "./probe.ts";
import { encodeRecord, findRecord, hex, randomName } from "./records.ts";
import { expire, interruptIfSilent, type State } from "./state.ts";

const FORMAT_VERSION = 1;
/** Names count down from here, so that a listing starts with the newest entry. */
const FIRST_NUMBER = 9_999_999_999;
const MOST_REMEMBERED = 64;
/** A listing is dearer than a get, so this many gets are tried first. */
const MOST_FOLLOWED = 3;
const MOST_TRIES = 100;
const RACE_PACE = { firstMs: 2, longestMs: 250 };

/** One entry of a log. Its `token` tells a writer whether the entry is its own. */
interface Entry {
  token: string;
  writtenAt: number;
  state: State;
}

/** The newest entry of a log. An empty log has only a number. */
interface Tip {
  number: number;
  entry?: Entry;
}

/** What a step works on. Whatever it changes in `state` is written. */
export interface Draft {
  /** The folder of the log and of its transfers. */
  home: string;
  state: State;
  now: number;
}

/** All logs under one prefix. */
export class Logs {
  readonly bodies: BucketBodies;
  /** What the name of each object starts with. */
  readonly root: string;
  readonly probe: Probe;
  readonly leaseMs: number;
  readonly refreshMs: number;
  /** Recent tips by home. They only save listings: each is checked before it is used. */
  #tips = new Map<string, Tip & { seenAt: number }>();

  constructor(options: Required<BucketStoreOptions>) {
    this.bodies = options.bodies;
    this.leaseMs = options.leaseMs;
    this.refreshMs = options.refreshMs;
    this.root = `${options.prefix}v${FORMAT_VERSION}/`;
    this.probe = new Probe(this.bodies, `${this.root}probe/`);
  }

  /** The folder of a caller's key, or else of its request with that id. */
  async homeOf(caller: SplitCaller, requestId?: number): Promise<string> {
    const id = caller.key === undefined ? requestId : "";
    const text = new TextEncoder().encode(scopeOf(caller) + id);
    const hash = await crypto.subtle.digest("SHA-256", text);
    return `${this.root}${hex(new Uint8Array(hash, 0, 16))}/`;
  }

  /**
   * Applies `step` to the newest state, again and again until no other instance
   * comes between. A step of the run itself proves that the run is alive.
   */
  async update<T>(
    home: string,
    step: (draft: Draft) => T | Promise<T>,
    { isOfRun = false } = {},
  ): Promise<T> {
    for (let turn = 0; turn < MOST_TRIES; turn++) {
      if (turn > 1) await pause(turn - 2, RACE_PACE);
      const startedAt = Date.now();
      const tip = await this.#findTip(home);
      await this.#checkClock(tip);
      const now = this.probe.now();
      const state = structuredClone(tip.entry?.state ?? {});
      // An interruption is written down before anyone is told, so that the run cannot finish after all.
      const isInterrupted = !isOfRun && interruptIfSilent(state, now);
      expire(state, now);
      const before = JSON.stringify(state);
      const [wasOpen, wasRunning] = [!!state.transfer, !!state.transfer?.run];
      let result: T;
      try {
        result = await step({ home, state, now });
      } catch (error) {
        // A later step may have deleted an object that this one needed.
        if ((await this.#findTip(home)).number !== tip.number) continue;
        throw error;
      }
      if (!isInterrupted && JSON.stringify(state) === before) return result;
      // No transfer opens, and no handler runs, on a bucket that has not passed the probe.
      const begins = state.transfer &&
        (!wasOpen || (state.transfer.run && !wasRunning));
      if (begins || !tip.entry) {
        const offset = this.probe.clockOffset;
        await this.probe.check();
        if (this.probe.clockOffset !== offset) continue;
      }
      const entry = { token: randomName(), writtenAt: now, state };
      if (!await this.#append(home, tip.number - 1, entry)) continue;
      // A sweep frees the names in a log that has held nothing for a lease, so a create may succeed there wrongly.
      const isSlow = Math.abs(Date.now() - startedAt) >= this.leaseMs / 2;
      const mayBeSwept = tip.entry && (isSlow || before === "{}");
      if (!mayBeSwept) return result;
      if (await this.#confirm(home, tip, begins ? state : {})) return result;
    }
    throw new Error(`Too many calls are changing ${home} at once`);
  }

  /** Gives the newest entry as it was written, with its name. */
  async newest(home: string): Promise<(Entry & { name: string }) | undefined> {
    const { number, entry } = await this.#findTip(home);
    return entry && { ...entry, name: nameOf(home, number) };
  }

  /** A clock that is close to the last writer's needs no probe. */
  async #checkClock({ entry }: Tip): Promise<void> {
    if (!entry?.state.transfer && !entry?.state.marker) return;
    const age = this.probe.now() - entry.writtenAt;
    if (age < -CLOCK_TOLERANCE_MS || age > this.leaseMs / 2) {
      await this.probe.check();
    }
  }

  /** Says whether `entry` became the entry of that number. */
  async #append(home: string, number: number, entry: Entry): Promise<boolean> {
    const name = nameOf(home, number);
    const readBack = (): Promise<Entry | undefined> =>
      findRecord(this.bodies, name);
    // A create that failed, or that said false, may still have stored the entry.
    const stored = await this.bodies.create(name, encodeRecord(entry)).then(
      (isCreated) => isCreated ? entry : readBack(),
      async (error) => await readBack() ?? Promise.reject(error),
    );
    if (stored) this.#remember(home, { number, entry: stored });
    return stored?.token === entry.token;
  }

  /**
   * Says whether the entry that was just created after `tip` counts, and whether
   * a run in `started` still goes on. It deletes an entry that follows a swept one.
   */
  async #confirm(home: string, tip: Tip, started: State): Promise<boolean> {
    this.#tips.delete(home);
    // A sweep deletes the newest entry last, so one of these two reads notices it.
    const run = started.transfer?.run;
    const newest = run && await this.newest(home);
    const previous = await findRecord<Entry>(
      this.bodies,
      nameOf(home, tip.number),
    );
    if (previous?.token === tip.entry?.token) {
      return newest?.state.transfer?.run?.intake === run?.intake;
    }
    await this.bodies.delete(nameOf(home, tip.number - 1));
    this.#tips.delete(home);
    return false;
  }

  async #findTip(home: string): Promise<Tip> {
    const known = this.#tips.get(home);
    // A sweep leaves a log alone for longer than this, so a missing successor proves that a tip is the newest.
    if (known && Math.abs(Date.now() - known.seenAt) < this.leaseMs / 2) {
      let tip: Tip = known;
      for (let followed = 0; followed < MOST_FOLLOWED; followed++) {
        const number = tip.number - 1;
        const entry = await findRecord<Entry>(
          this.bodies,
          nameOf(home, number),
        );
        if (!entry) return this.#remember(home, tip);
        tip = { number, entry };
      }
    }
    const listed = await firstObject(this.bodies, `${home}log/`);
    if (!listed) return { number: FIRST_NUMBER + 1 };
    const entry = await findRecord<Entry>(this.bodies, listed.name);
    if (!entry) {
      // A sweep has deleted the entry, perhaps after another instance added the next.
      const first = await firstObject(this.bodies, `${home}log/`);
      if (first?.name !== listed.name) return this.#findTip(home);
      throw new Error(`The object ${listed.name} is listed but missing`);
    }
    const digits = listed.name.slice(home.length).replace(/[^0-9]/g, "");
    const number = Number(digits);
    return this.#remember(home, { number, entry });
  }

  #remember(home: string, tip: Tip): Tip {
    const tips = this.#tips;
    tips.delete(home);
    const state = { ...tip.entry!.state };
    expire(state, this.probe.now());
    // A log that holds nothing may be swept at any time.
    if (state.transfer || state.marker) {
      tips.set(home, { ...tip, seenAt: Date.now() });
    }
    if (tips.size > MOST_REMEMBERED) tips.delete(tips.keys().next().value!);
    return tip;
  }
}

/** The slashes keep each folder small, for bodies that must read a whole folder to list any of it. */
function nameOf(home: string, number: number): string {
  const digits = String(number).padStart(10, "0");
  return `${home}log/${digits.replace(/(..)(..)$/, "/$1/$2")}`;
}
