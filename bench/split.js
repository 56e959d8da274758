import { assertEquals } from "@std/assert";
import { cut, randomBytes } from "../tests/support/bytes.js";
import { eventually } from "../tests/support/harness.js";
import { succeed } from "../tests/support/process.js";
import {
  median,
  memoryOf,
  MIB,
  milliseconds,
  race,
  report,
} from "./measure.js";
import { echo, launch, textOf } from "./split_client.js";

async function inParallel(width, count, job) {
  let next = 0;
  const worker = async () => {
    while (next < count) await job(next++);
  };
  await Promise.all(Array.from({ length: width }, worker));
}

/** The calls of a split echo, with the same sizes and no protocol. */
const bareCalls = (url, body) => async () => {
  const packets = cut(body, 1_000_000);
  const call = async (path, init) => (await fetch(url + path, init)).bytes();
  await inParallel(
    4,
    packets.length,
    (index) => call("/drain", { method: "POST", body: packets[index] }),
  );
  const kept = [];
  await inParallel(
    4,
    Math.ceil(body.length / 64_000) - 1,
    async () => kept.push(await call("/packet")),
  );
};

async function echoes() {
  await using server = await launch();
  // Each contender has its own server, so that none pays for another's garbage.
  await using plain = await launch({ bare: true });
  await using bare = await launch({ bare: true });
  const json = '{"id":1234,"name":"Zoë 😀","tags":["a","b"],"score":77}\n';
  for (
    const [name, body, isText] of [
      ["prose", textOf(64 * MIB), true],
      ["JSON lines", textOf(64 * MIB, json), true],
      ["random bytes", randomBytes(64 * MIB), false],
    ]
  ) {
    const times = await race({
      split: echo(server.url, body),
      plain: echo(`${plain.url}/whole`, body, fetch),
      bare: bareCalls(bare.url, body),
    });
    const detail = milliseconds(times);
    report(`64 MiB of ${name}: split / plain echo`, times.split / times.plain, {
      atMost: isText ? 1 : undefined,
      detail,
    });
    report(`64 MiB of ${name}: split / bare calls`, times.split / times.bare, {
      atMost: isText ? 2 : undefined,
    });
  }
  const times = await race({
    small: echo(server.url, textOf(16 * MIB)),
    large: echo(server.url, textOf(160 * MIB)),
  });
  report("160 MiB / 16 MiB", times.large / times.small, {
    atMost: 12,
    detail: milliseconds(times),
  });
}

async function memory() {
  const ratios = [];
  while (ratios.length < 5) {
    await using server = await launch();
    await echo(server.url, textOf(1000))();
    const idle = memoryOf(server.pid).now;
    await echo(server.url, textOf(64 * MIB))();
    ratios.push((memoryOf(server.pid).peak - idle) / (64 * MIB));
  }
  report("server's peak memory above idle / body", Math.max(...ratios), {
    atMost: 2.5,
    detail: "the worst of 5 servers",
  });
}

async function standalone() {
  const rate = async ({ url }) => {
    const args = ["-t1", "-c32", "-d1s", `${url}/hello?page=2&sort=name`];
    const { stdout } = await succeed("wrk", args);
    return Number(stdout.match(/Requests\/sec:\s*([\d.]+)/)[1]);
  };
  const ratios = [];
  const rates = [];
  // Two processes of the same program differ by a few percent, so use many.
  for (let pair = 0; pair < 5; pair++) {
    await using bare = await launch({ bare: true });
    await using wrapped = await launch();
    for (let round = 0; round < 4; round++) {
      const [without, withWrapper] = [await rate(bare), await rate(wrapped)];
      if (round === 0) continue;
      ratios.push(withWrapper / without);
      rates.push(without);
    }
  }
  report("standalone requests per second: wrapped / bare", median(ratios), {
    atLeast: 0.95,
    detail: `bare ${median(rates).toFixed(0)} a second`,
  });
}

async function flood() {
  const maxStoredBytes = 64 * MIB;
  const options = { owner: true, maxStoredBytes, idleTimeoutMs: 15_000 };
  await using server = await launch(options);
  const usage = async () => (await fetch(`${server.url}/usage`)).json();
  const idle = memoryOf(server.pid).now;
  const init = {
    method: "POST",
    body: new Uint8Array(10_000),
    headers: { user: "flooder" },
  };
  let refused = 0;
  await inParallel(16, 50_000, async () => {
    const response = await fetch(`${server.url}/?maxPackets=2`, init);
    if ((await response.json()).status === "error") refused++;
  });
  const held = (await usage()).bytes;
  const grown = memoryOf(server.pid).peak - idle;
  const other = echo(server.url, textOf(8 * MIB), undefined, { user: "other" });
  (await other())();
  await eventually(async () => (await usage()).transfers === 0, 30_000);
  assertEquals(await usage(), { transfers: 0, bytes: 0 });
  report("50,000 abandoned: stored / maxOwnerBytes", held / (32 * MIB), {
    atMost: 1,
    detail: `${refused} refused, memory +${(grown / MIB).toFixed(0)} MiB; ` +
      "another owner finished; empty after expiry",
  });
}

await echoes();
await memory();
await standalone();
await flood();
