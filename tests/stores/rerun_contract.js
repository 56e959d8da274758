// What any store must do to run a request again, and to end a failure early.
import { assert, assertEquals, assertNotEquals } from "@std/assert";
import { join, text, utf8 } from "../support/bytes.js";
import { eventually } from "../support/harness.js";
import { callerWith, startRun, storeAnswer } from "../support/redis.js";
import { KEY, splitServer } from "../support/split.js";

const BYTE = new Uint8Array(1);
const under = (limits, key) =>
  callerWith(key, { limits: { ...callerWith().limits, ...limits } });

/** Sends a packet, whose text is also its tag, and gives what `commit` gives. */
export async function sendPacket(store, caller, packet, body) {
  const name = crypto.randomUUID();
  const admission = await store.admit(caller, name, { head: "", ...packet });
  if (admission !== "admitted") return admission;
  await store.reserve(caller, name, body.length);
  return await store.commit(caller, name, utf8(body), body);
}

/** Starts a run on the packets "ab" and "cde". */
export async function sendWhole(store, caller) {
  const opening = { index: 0, count: 2 };
  const requestId = await sendPacket(store, caller, opening, "ab");
  const whole = await sendPacket(store, caller, { index: 1, requestId }, "cde");
  return { requestId, whole };
}

/** Gives the request's text, and then spoils the chunks, as a handler may. */
async function readAndSpoil(store, caller, whole) {
  const chunks = await Array.fromAsync(store.readAll(caller, whole));
  const body = text(join(chunks));
  for (const chunk of chunks) chunk.fill(0);
  return body;
}

/** `define(name, body)` registers a test, and gives `body` an empty store. */
export function rerunContract(define, { totals }) {
  const defineWithTotals = totals ? define : () => {};
  define("reopens a request with all that it had", async (store) => {
    const caller = callerWith("a");
    const { requestId, whole } = await sendWhole(store, caller);
    const usage = await store.usage();
    const seal = (count) => store.seal(caller, "seal", { requestId, count });
    for (
      const runAgain of [
        () => seal(2),
        () => sendPacket(store, caller, { index: 1, requestId }, "cde"),
      ]
    ) {
      assertEquals(await readAndSpoil(store, caller, whole), "abcde");
      assertEquals(await store.reopen(caller, whole.transfer), requestId);
      assertEquals(await store.renew(caller, whole.transfer), false);
      const { packets } = await store.inspect(caller, { start: 0, end: 9 });
      assertEquals(packets, [[0, 2, "ab"], [1, 3, "cde"]]);
      assertEquals(await store.usage(), usage);
      assertEquals(await seal(1), "countConflict");
      const both = await Promise.all([runAgain(), runAgain()]);
      assertEquals(both.filter((outcome) => outcome !== "whole"), [whole]);
    }
    assertEquals(await readAndSpoil(store, caller, whole), "abcde");
    await store.finish(caller, whole.transfer, { summary: "", failed: true });
    assertEquals(await store.reopen(caller, whole.transfer), "unknownRequest");
    assertEquals(await seal(2), "whole");
    await store.release(caller);
    assertEquals(await store.usage(), { transfers: 0, bytes: 0 });
  });

  defineWithTotals(
    "reopens under the old id only if that is free",
    async (store) => {
      const caller = under({ ids: "sequential" });
      const open = () => sendPacket(store, caller, { index: 0, count: 2 }, "x");
      const { whole } = await sendWhole(store, caller);
      assertEquals(await open(), 0);
      assertEquals(await store.reopen(caller, whole.transfer), 1);
      const sealed = await store.seal(caller, "seal", {
        requestId: 1,
        count: 2,
      });
      assertEquals(await readAndSpoil(store, caller, sealed), "abcde");
      assertEquals(await store.reopen(caller, whole.transfer), 1);
      assertEquals(await open(), 2);
    },
  );

  define("lets a reopened request expire like any other", async (store) => {
    const caller = under({ idleTimeoutMs: 150 }, "a");
    await store.reopen(caller, await startRun(store, caller));
    await eventually(async () => !(await store.inspect(caller)).state);
    assertEquals(await store.inspect(caller), "unknownRequest");
    assertNotEquals(await startRun(store, caller), undefined);
  });

  define(
    "keeps a request that the handler read and declined",
    async (store) => {
      const bodies = [];
      using server = splitServer(async (request) => {
        const status = bodies.push(await request.text()) < 3 ? 503 : 200;
        return new Response(`run ${bodies.length}`, { status });
      }, { store, rerunOn: [503] });
      const { id } = await server.post(
        `maxPackets=open&splitKey=${KEY}`,
        "abc",
      );
      const closing = `requestId=${id}&packet=1&maxPackets=end&splitKey=${KEY}`;
      const replies = [];
      while (replies.length < 4) replies.push(await server.post(closing, ""));
      assertEquals(replies.map(({ code }) => code), [503, 503, 200, 200]);
      assertEquals([replies[3].packet, bodies], ["run 3", [
        "abc",
        "abc",
        "abc",
      ]]);
    },
  );

  defineWithTotals(
    "ends an answer and its receipt within lifeMs",
    async (store) => {
      const receipt = { text: "first", isWhole: true };
      const leave = (caller, lifeMs) =>
        store.leaveReceipt(caller, { ...receipt, text: "later", lifeMs });
      const [before, after, kept] = ["a", "b", "c"].map((key) =>
        callerWith(key)
      );
      for (const caller of [before, after, kept]) {
        await storeAnswer(store, caller, [BYTE]);
        await store.leaveReceipt(caller, receipt);
      }
      await leave(before, 300);
      // A third transfer is one too many here, so the first two give way.
      await startRun(store, under({ maxTransfers: 2 }, "d"));
      assertEquals(await store.receipt(before), "first");
      for (const caller of [after, kept]) await leave(caller, 300);
      for (const caller of [before, after, kept]) await leave(caller, 60_000);
      assertEquals(await store.receipt(after), "first");
      assertEquals(await store.inspect(kept), { state: "answered" });
      await eventually(async () => !(await store.inspect(kept)).state);
      for (const caller of [before, after, kept]) {
        assert(await store.receipt(caller) === undefined, caller.key);
      }
    },
  );
}
