// What only the passing of time shows, in the stores that live in one process.
import { assertEquals, assertMatch, assertRejects } from "@std/assert";
import { mock } from "node:test";
import { MemoryStore, splitFetch, withSplitRequests } from "../../mod.ts";
import { direct } from "../support/resumable.js";
import { echo, KEY } from "../support/split.js";

const URL = "http://127.0.0.1/";

Deno.test("a run that could not tell its end does not stay running", async () => {
  const { setTimeout } = globalThis;
  // Each second passes in a few milliseconds.
  globalThis.setTimeout = (callback, ms) => setTimeout(callback, ms / 200);
  try {
    for (const [step, status] of [["finish", 200], ["reopen", 503]]) {
      const store = new MemoryStore();
      store[step] = () => Promise.reject(new Error("The disk is full"));
      const fetch = direct(withSplitRequests(
        () => new Response("a", { status }),
        { store, rerunOn: [503], onError() {} },
      ));
      const call = async () =>
        (await fetch(`${URL}?maxPackets=1&splitKey=${KEY}`, {})).json();
      await call();
      assertMatch((await call()).message, /not run again/);
      assertEquals(await store.usage(), { transfers: 0, bytes: 0 });
    }
  } finally {
    globalThis.setTimeout = setTimeout;
  }
});

Deno.test("an answer that is never released gives way in the end, and its key runs nothing", async () => {
  mock.timers.enable({ apis: ["Date"], now: Date.now() });
  try {
    let runs = 0;
    const fetch = direct(withSplitRequests(
      (request) => (runs++, echo(request)),
      { maxStoredBytes: 10_000, idleTimeoutMs: 3_000_000 },
    ));
    const send = (resumeKey) =>
      splitFetch(URL, {
        method: "POST",
        body: "a".repeat(5000),
        resumeKey,
        fetch,
        retries: 0,
      });
    await (await send("first")).body.cancel();
    await assertRejects(() => send("second"), Error, "is full");
    mock.timers.tick(300_001);
    await (await send("second")).bytes();
    await assertRejects(() => send("first"), Error, "has dropped that answer");
    assertEquals(runs, 2);
  } finally {
    mock.timers.reset();
  }
});
