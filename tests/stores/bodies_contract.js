// What every BucketBodies must do. Quick tests and interop tests both run it.
import { assert, assertEquals } from "@std/assert";
import { text, utf8 } from "../support/bytes.js";

/** The names that `bodies` lists under `prefix`. */
export const namesIn = async (bodies, prefix) =>
  (await Array.fromAsync(bodies.list(prefix))).map(({ name }) => name);

/**
 * Checks `bodies`, which must be empty, and leaves it empty. With `many` above
 * a service's page size, the listing has several pages.
 */
export async function checkBodiesContract(bodies, { many = 7 } = {}) {
  assertEquals(await namesIn(bodies, ""), []);
  await checkObjects(bodies);
  await checkCreate(bodies);
  await checkList(bodies, many);
  const names = await namesIn(bodies, "");
  await inTens(names, (name) => bodies.delete(name));
  assertEquals(await namesIn(bodies, ""), []);
}

async function inTens(items, action) {
  for (let at = 0; at < items.length; at += 10) {
    await Promise.all(items.slice(at, at + 10).map(action));
  }
}

async function checkObjects(bodies) {
  const read = async (range) => text(await bodies.get("o/a", range));
  assertEquals(await bodies.get("o/a"), undefined);
  assertEquals(await bodies.get("o/a", { start: 0, end: 1 }), undefined);
  await bodies.delete("o/a");
  await bodies.put("o/a", utf8("an older, longer text"));
  const view = utf8("..abcd..").subarray(2, 6);
  await bodies.put("o/a", view);
  assertEquals(text(view), "abcd");
  assertEquals(await read(), "abcd");
  // No range starts at the very end, since Miniflare fails on that with a 500.
  for (const [start, end] of [[0, 4], [1, 3], [2, 9], [1, 1], [7, 9]]) {
    assertEquals(await read({ start, end }), "abcd".slice(start, end));
  }
  await bodies.put("o/empty", new Uint8Array());
  assertEquals((await bodies.get("o/empty")).length, 0);
  await bodies.delete("o/a");
  assertEquals(await bodies.get("o/a"), undefined);
}

async function checkCreate(bodies) {
  const wins = await Promise.all(
    [..."01234567"].map((digit) => bodies.create("c/run", utf8(digit))),
  );
  assertEquals(wins.filter(Boolean), [true]);
  assertEquals(await bodies.create("c/run", utf8("late")), false);
  assertEquals(text(await bodies.get("c/run")), `${wins.indexOf(true)}`);
  await bodies.delete("c/run");
  assertEquals(await bodies.create("c/run", new Uint8Array()), true);
}

async function checkList(bodies, many) {
  // A slash sorts after a dash and a dot, and before a digit.
  const names = ["l/B", "l/a-1", "l/a.1", "l/a/1", "l/a/b/1", "l/a0", "l/a_"];
  await inTens(names.toReversed(), (name) => bodies.put(name, utf8(name)));
  for (const prefix of ["l", "l/", "l/a", "l/a/", "l/a0", "l/a0/", "l/z/z"]) {
    const expected = names.filter((name) => name.startsWith(prefix));
    assertEquals(await namesIn(bodies, prefix), expected, prefix);
  }
  for await (const { name, size, storedAt } of bodies.list("l/")) {
    assertEquals(size, name.length);
    assert(Math.abs(storedAt - Date.now()) < 120_000, `${storedAt}`);
  }
  const more = Array.from({ length: many }, (_, at) => `m/${at}`);
  await inTens(more, (name) => bodies.put(name, new Uint8Array()));
  assertEquals(await namesIn(bodies, "m/"), more.sort());
}
