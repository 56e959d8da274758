// Preloaded where the sanitizers are on. It lets the work that rightly outlasts a
// test's last line come to an end, so that all that is left after it is a leak.
import { Markers } from "../../src/stores/rules/markers.ts";
import { Registry } from "../../src/stores/rules/registry.ts";
import { unanswered } from "./net.js";

/** Nobody awaits a client's release of its transfer, which may take two seconds. */
const GRACE_MS = 2500;

// A MemoryStore has no `close`, and keeps a timer for each thing that will expire.
const expiring = new Set();
for (const [type, method] of [[Registry, "touch"], [Markers, "restore"]]) {
  const startTimer = type.prototype[method];
  type.prototype[method] = function (...args) {
    expiring.add(this);
    return startTimer.apply(this, args);
  };
}

const { setTimeout, clearTimeout } = globalThis;
const pendingTimers = new Set();
globalThis.setTimeout = (callback, ...rest) => {
  const timer = setTimeout((...args) => {
    pendingTimers.delete(Number(timer));
    callback(...args);
  }, ...rest);
  pendingTimers.add(Number(timer));
  return timer;
};
globalThis.clearTimeout = (timer) => {
  pendingTimers.delete(Number(timer));
  clearTimeout(timer);
};

// A handler may outlast its stopped server, and start a timer only afterwards.
const isBusy = () => pendingTimers.size > 0 || unanswered.size > 0;

Deno.test.afterEach(async () => {
  const deadline = performance.now() + GRACE_MS;
  do {
    await new Promise((done) => setTimeout(done, 1));
    for (const owner of expiring) owner.close();
    expiring.clear();
  } while (isBusy() && performance.now() < deadline);
  unanswered.clear();
  pendingTimers.clear();
});
