// What room_files_v1.json and room_redis_v1.json hold. Each was saved at `SAVED_AT`.
import { assertEquals } from "@std/assert";
import { callerWith } from "../support/redis.js";
import {
  assertReply,
  client,
  TUS,
  uploadServer,
} from "../support/resumable.js";

export const SAVED_AT = Date.UTC(2100, 0, 1);
const DAY = 86_400_000;

/** A caller under the limits with which the fixtures were saved. */
export const callerOf = (key, owner) =>
  callerWith(key, {
    owner,
    limits: {
      ...callerWith().limits,
      idleTimeoutMs: DAY,
      maxLifetimeMs: DAY,
      maxOwnerBytes: 10_000,
      ids: "sequential",
    },
  });

/** Checks a store that holds a fixture. `pass(ms)` moves its clock on from `SAVED_AT`. */
export async function assertOpensWhole(store, urls, pass) {
  using server = uploadServer({ store, maxTransfers: 7, maxOwnerTransfers: 7 });
  const upload = (name) => client(TUS, urls[name]).at(server);
  const count = async () => (await store.usage()).transfers;
  assertEquals(await count(), 8);

  // The receipts of uploads that were dropped.
  assertReply(await upload("droppedShort").answer(), 200, { text: "Hi" });
  assertEquals(await upload("droppedLong").offset(), 2);
  assertReply(await upload("droppedLong").answer(), 410, { text: /200/ });
  assertReply(await upload("gaveWay").finish(0, "ab"), 409);

  // Two requests wait, so the refusal of a third drops the smallest.
  const third = callerOf("third", "ann");
  const packet = { index: 1, count: Infinity, head: "" };
  assertEquals(await store.admit(third, "next", packet), "admitted");
  assertEquals(await store.reserve(third, "next", 2000), "reserved");
  await store.abandon(third, "next");
  assertEquals(await store.inspect(callerOf("small", "ann")), "unknownRequest");
  assertEquals((await store.inspect(callerOf("large", "ann"))).bytes, 1800);

  // Only the middle packet of this answer is unread.
  assertEquals(await count(), 7);
  assertEquals((await store.read(callerOf(undefined), 1, 0)).count, 3);
  assertEquals(await count(), 6);

  // An answer that was read stays for 30 seconds, unless it is to be kept.
  pass(31_000);
  assertEquals(await store.inspect(callerOf("read")), "unknownRequest");
  assertEquals(await store.inspect(callerOf("kept")), { state: "answered" });

  // The spare answers give way, and the long one does not.
  using narrow = uploadServer({ store, maxTransfers: 3 });
  assertReply(await narrow.speak(TUS).create(2), 201);
  assertEquals(await store.inspect(callerOf("kept")), "unknownRequest");
  assertEquals(await count(), 4);
  assertReply(await upload("short").answer(), 200, { text: "Hi" });
  assertReply(await upload("long").answer(), 200, { text: /^a{2100}$/ });
  assertEquals(server.seen, []);
}
