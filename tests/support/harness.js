// Tests that need permissions. `deno task test` grants them all, so only a bare
// `deno test` reports any as ignored.

const DESCRIPTORS = { net: { name: "net", host: "127.0.0.1" } };

/** Gives a `Deno.test` that is ignored without the named permissions. */
export function testWith(...names) {
  const ignore = names.some((name) =>
    Deno.permissions.querySync(DESCRIPTORS[name] ?? { name }).state !==
      "granted"
  );
  return (name, fn) => Deno.test({ name, ignore, fn });
}

/** Polls until `condition` holds, and fails after `ms`. */
export async function eventually(condition, ms = 10_000) {
  const deadline = Date.now() + ms;
  while (!await condition()) {
    if (Date.now() > deadline) throw new Error(`Never held: ${condition}`);
    await sleep(5);
  }
}

export const sleep = (ms) => new Promise((done) => setTimeout(done, ms));
