// Makes the work of a store slow, or fail, or stop with its process.
import { currentCall, currentProcess, forever } from "../process.js";

/** These steps give their bytes one chunk at a time. */
const ITERATED_STEPS = ["takeAll", "readAll"];

/**
 * Gives `perform(name, act)`, which does one operation of `subject`. At `rate`
 * it fails, either before or after `act` has taken effect.
 */
export function unreliable(world, subject, rate, longestMs = 0) {
  const { random, plan } = world;
  return async (name, act) => {
    const process = currentProcess();
    const failsAt = world.strikes(rate) &&
      random.pick(...plan.faults.stepMoments);
    const fail = () => {
      const fault = `${subject} ${name} fails ${failsAt} its effect`;
      world.noteFault(fault);
      throw new Error(fault);
    };
    if (longestMs > 0 && random.chance(0.3)) {
      await world.sleep(random.between(0, longestMs));
    }
    world.servers.beforeOperation();
    if (process?.isDead) await forever();
    if (failsAt === "before") fail();
    let result;
    try {
      result = await act();
    } finally {
      world.servers.beforeOperation();
      if (process?.isDead) await forever();
    }
    if (failsAt === "after") fail();
    return result;
  };
}

/** Wraps whatever steps `store` has, so that a new one needs no change here. */
export function failingStore(world, store) {
  const { faults, stepMs } = world.plan;
  const perform = unreliable(world, "step", faults.stepRate, stepMs);
  const traced = async (name, args) => {
    const result = await store[name](...args);
    if (name === "renew" && result) return result;
    // A later fault may keep this refusal out of the call's reply.
    if (["maxStoredBytes", "maxOwnerBytes"].includes(result) && currentCall()) {
      currentCall().lackedRoom = true;
    }
    world.note(() => {
      const told = typeof result === "object" ? result.state ?? "{…}" : result;
      return `  call ${currentCall()?.id}: ${name} gives ${told}`;
    });
    return result;
  };
  const wrap = (name) =>
    ITERATED_STEPS.includes(name)
      ? (...args) => iterate(store[name](...args), (act) => perform(name, act))
      : (...args) =>
        perform(
          name,
          () => traced(name, args),
        );
  const steps = {};
  const stepOf = (name) => steps[name] ??= wrap(name);
  return new Proxy({}, {
    get(_, name) {
      if (name === "copyingSteps") {
        return store.copyingSteps?.map((step) => stepOf(step.name));
      }
      return typeof store[name] === "function" ? stepOf(name) : store[name];
    },
  });
}

async function* iterate(source, perform) {
  const chunks = source[Symbol.asyncIterator]();
  try {
    for (let next; !(next = await perform(() => chunks.next())).done;) {
      yield next.value;
    }
  } finally {
    await chunks.return?.();
  }
}
