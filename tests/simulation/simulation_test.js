// A few seconds of the simulation. `deno task simulate` plays more, and prints
// the trace of a seed that fails here.
import { assert, assertEquals, assertNotEquals } from "@std/assert";
import { testWith } from "../support/harness.js";
import { fakeRuntime } from "./runtime.js";
import { loadSource } from "./source.js";
import { Tally } from "./tally.js";

const test = testWith("read", "write", "env");
const SEEDS = 20;

// As it loads, tus-js-client reads the environment, which a bare test may not.
// It also listens for signals, which inside a test would count as a leak.
const { playSeed } =
  Deno.permissions.querySync({ name: "env" }).state === "granted"
    ? await import("./simulate.js")
    : {};

async function load() {
  const source = await loadSource();
  const runtime = fakeRuntime();
  const play = (seed, changes) =>
    playSeed({ ...source, ...changes }, seed, { runtime, keepsTrace: true });
  return {
    source,
    play,
    tally: new Tally(),
    [Symbol.dispose]: runtime[Symbol.dispose],
  };
}

test("the six promises hold under seeded faults", async () => {
  using simulation = await load();
  const { play, tally } = simulation;
  for (let seed = 1; seed <= SEEDS; seed++) tally.add(seed, await play(seed));
  assertEquals(tally.describe(), "");
  assert(tally.transfers > SEEDS * 4);
});

test("a seed replays its run exactly, whatever was played before", async () => {
  using simulation = await load();
  const traces = new Map();
  for (const seed of [1, 2, 3]) {
    traces.set(seed, (await simulation.play(seed)).trace);
  }
  for (const seed of [3, 1, 2]) {
    assertEquals((await simulation.play(seed)).trace, traces.get(seed));
  }
  assertNotEquals(traces.get(1), traces.get(2));
});

/** For each promise, a change to the wrappers that breaks it. */
const SABOTAGES = {
  Exact: (handler, options) => [
    (request, call) => handler(new Request(request, { body: "Other" }), call),
    options,
  ],
  Once: (handler, options) => [
    async (request, call) => {
      await handler(request.clone(), call);
      return await handler(request, call);
    },
    options,
  ],
  Kept: (handler, options) => [handler, { ...options, idleTimeoutMs: 10 }],
  Ends: (
    handler,
    options,
  ) => [handler, { ...options, idleTimeoutMs: 1e12, maxLifetimeMs: 1e12 }],
  Private: (handler, options) => [handler, { ...options, owner: undefined }],
  Checked: (handler, options) => [
    handler,
    { ...options, beforeUpload: undefined },
  ],
};

for (const [promise, sabotage] of Object.entries(SABOTAGES)) {
  test(`a wrapper that breaks the promise ${promise} is found out`, async () => {
    using simulation = await load();
    const { withSplitRequests } = simulation.source;
    const changes = {
      withSplitRequests: (...args) => withSplitRequests(...sabotage(...args)),
    };
    const isBroken = ({ kind }) => kind.startsWith(promise);
    for (let seed = 1; seed <= 200; seed++) {
      const { breaches } = await simulation.play(seed, changes);
      if (breaches.some(isBroken)) return;
    }
    throw new Error("No run has noticed");
  });
}
