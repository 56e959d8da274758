// Split requests against one plain fetch, through a relay with a long round trip.
import { assertEquals } from "@std/assert";
import { splitFetch } from "../mod.ts";
import { assertBytes, join, randomBytes } from "../tests/support/bytes.js";
import { startServer } from "../tests/support/process.js";
import { MIB, milliseconds, race, report, script } from "./measure.js";
import { launch } from "./split_client.js";

const BYTES_PER_SECOND = 50_000_000;
const large = randomBytes(32 * MIB);

const upload = (body) => (url, send) => async () => {
  const response = await send(`${url}/drain`, { method: "POST", body });
  assertEquals(await response.text(), "ok");
};

const answer = (url, send) => async () => {
  const chunks = await Array.fromAsync((await send(`${url}/large`)).body);
  return () => assertBytes(join(chunks), large);
};

await using server = await launch();
for (const [roundTripMs, atMost] of [[50, 1.25], [150, 1.5]]) {
  const { port } = new URL(server.url);
  await using link = await startServer(
    script("distance_relay.js", port, roundTripMs, BYTES_PER_SECOND),
  );
  for (
    const [name, job] of [
      ["a 32 MiB upload", upload(large)],
      ["a 32 MiB answer", answer],
      ["a 2-byte POST", upload("hi")],
    ]
  ) {
    const times = await race(
      { split: job(link.url, splitFetch), plain: job(link.url, fetch) },
      { rounds: 5, warmUps: 1 },
    );
    const label = `${roundTripMs} ms, ${name}: split / plain`;
    report(label, times.split / times.plain, {
      atMost,
      detail: milliseconds(times),
    });
  }
  const [, counter] = await link.printed(/(\d+) counts/);
  const carried = async () =>
    (await fetch(`http://127.0.0.1:${counter}`)).json();
  const before = await carried();
  await answer(link.url, splitFetch)();
  const ratio = (await carried() - before) / large.length;
  report("bytes on the wire / bytes of the answer", ratio, {
    atMost: 1.02,
    detail: ratio.toFixed(4),
  });
}
