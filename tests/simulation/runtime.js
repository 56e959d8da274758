// Replaces what would make a run slow or unrepeatable: time and randomness.
import { createClock } from "@sinonjs/fake-timers";
import { createHash } from "node:crypto";
import { currentProcess } from "./process.js";

const START = Date.UTC(2030, 0);
/** No wait of a healthy run comes near this many timers. */
const MOST_TIMERS = 20_000;
const TIMER_FUNCTIONS = [
  ["setTimeout", "clearTimeout"],
  ["setInterval", "clearInterval"],
];
const { setImmediate, setTimeout: setRealTimeout } = globalThis;

/** Lets every promise that can go on without a timer do so. */
const settle = () => new Promise(setImmediate);

/** Sets properties until `undos` is disposed of. */
function replace(undos, holder, replacements) {
  for (const [name, value] of Object.entries(replacements)) {
    const original = Object.getOwnPropertyDescriptor(holder, name);
    const writable = { value, writable: true, configurable: true };
    Object.defineProperty(holder, name, writable);
    undos.defer(() => {
      if (original) Object.defineProperty(holder, name, original);
      else delete holder[name];
    });
  }
}

/** Makes each timer belong to the process that sets it, and die with that. */
function ownTimers(undos, timers) {
  const owners = new Map();
  for (const [setName, clearName] of TIMER_FUNCTIONS) {
    const [set, clear] = [timers[setName], timers[clearName]];
    const forget = (timer) => {
      owners.get(timer)?.timers.delete(timer);
      owners.delete(timer);
    };
    const clearOwned = (timer) => {
      forget(timer);
      if (timer) clear(timer);
    };
    const setOwned = (callback, ms, ...args) => {
      const owner = currentProcess();
      if (!owner) return set(callback, ms, ...args);
      const timer = set(() => {
        if (setName === "setTimeout") forget(timer);
        owner.run(() => callback(...args));
      }, ms);
      owners.set(timer, owner);
      owner.timers.set(timer, clearOwned);
      if (owner.isDead) clearOwned(timer);
      return timer;
    };
    replace(undos, globalThis, {
      [setName]: setOwned,
      [clearName]: clearOwned,
    });
  }
}

function prepare(undos, timers) {
  ownTimers(undos, timers);
  // After a silence `splitFetch` asks for new connections, which are real.
  replace(undos, Deno, { createHttpClient: () => ({ close() {} }) });
}

/**
 * A runtime for one run after another. `begin` sets the clock back and seeds
 * all randomness. Time passes only inside `waitFor`, which returns once
 * `isDone()` holds, or `ms` have passed.
 */
export function fakeRuntime() {
  let random;
  const undos = new DisposableStack();
  const clock = createClock(START);
  prepare(undos, clock);
  replace(undos, Date, { now: () => clock.now });
  replace(undos, performance, { now: () => clock.now - START });
  replace(undos, Math, { random: () => random.fraction() });
  replace(undos, crypto, {
    getRandomValues: (array) => random.fill(array),
    randomUUID: () => [8, 4, 4, 4, 12].map((n) => random.hex(n)).join("-"),
  });
  // Stacks take a twentieth of the time, and a trace tells more.
  replace(undos, Error, { stackTraceLimit: 0 });
  // The real one works on another thread, which the fake clock would outrun.
  replace(undos, crypto.subtle, {
    digest: (name, bytes) => {
      const digest = createHash(name.replace("-", "")).update(bytes).digest();
      return Promise.resolve(new Uint8Array(digest).buffer);
    },
  });
  return {
    begin(given) {
      random = given;
      clock.reset();
    },
    async waitFor(isDone, ms) {
      let isLate = false;
      const deadline = clock.setTimeout(() => isLate = true, ms);
      await settle();
      for (let left = MOST_TIMERS; left > 0 && !isLate && !isDone(); left--) {
        clock.next();
        await settle();
      }
      clock.clearTimeout(deadline);
    },
    [Symbol.dispose]: () => undos.dispose(),
  };
}

/** The same on the real clock, for a real server. Runs may share it. */
export function realRuntime() {
  const undos = new DisposableStack();
  prepare(undos, globalThis);
  return {
    begin() {},
    async waitFor(isDone, ms) {
      const deadline = Date.now() + ms;
      while (!isDone() && Date.now() < deadline) {
        await new Promise((done) => setRealTimeout(done, 20));
      }
    },
    [Symbol.dispose]: () => undos.dispose(),
  };
}
