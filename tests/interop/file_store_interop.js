// Kills real servers and clients on a FileStore. The seed fixes the plan of each
// round, but not the timing. FAULT_SEED and FAULT_ROUNDS ask for other rounds.
import { assert, assertEquals, assertMatch } from "@std/assert";
import { assertBytes, randomBytes, seeded } from "../support/bytes.js";
import {
  answerTo,
  crashingServer,
  digestOf,
  supportScript,
} from "../support/file_store.js";
import { eventually, sleep } from "../support/harness.js";
import { start, tempDir } from "../support/process.js";

const SEED = Number(Deno.env.get("FAULT_SEED") ?? 1);
const ROUNDS = Number(Deno.env.get("FAULT_ROUNDS") ?? 14);

const MOMENTS = [
  ...["upload 0", "upload 1", "upload 2", "upload 3", "upload 4", "handler"],
  ...["download 0", "download 1", "download 3"],
];
const CHANGES = [
  (body, at) => body.with(at, body[at] ^ 1),
  (body, at) => body.slice(0, at + 1),
  (body, at) => body.slice(at),
  (_, at) => randomBytes(at + 1, at),
];

function planRound(seed) {
  const next = seeded(seed);
  const pick = (choices) => choices[(next() >>> 8) % choices.length];
  const resumes = pick([true, true, true, false]);
  const moments = [next(), next(), next()].map((n) => n % MOMENTS.length);
  return {
    resumes,
    asStream: pick([true, false, false]),
    bodySize: 2e6 + next() % 14e6,
    answerSize: pick([10, 300_000, 30e6, 30e6]),
    packetSize: pick([100_000, 1e6, 2_500_000]),
    faults: moments.sort().map((moment) => ({
      moment: MOMENTS[moment],
      delayMs: next() % 10,
      victim: resumes ? pick(["server", "client", "both"]) : "server",
      change: pick([...CHANGES, ...CHANGES.map(() => undefined)]),
      at: next(),
    })),
  };
}

/** Sends one body through the faults of its plan, and checks all that the handler saw. */
async function playRound(seed, server, count) {
  using dir = tempDir();
  const { faults, resumes, bodySize, answerSize, ...plan } = planRound(seed);
  const [source, target] = [dir.path("body"), dir.path("answer")];
  const bodies = new Map();
  const answered = new Set();
  let name, client, exit;
  let crashes = 0;

  function setBody(body) {
    // Going back to a body whose answer was given up would rightly run it again.
    const digest = digestOf(body);
    if ([...bodies.values()].some((old) => digestOf(old) === digest)) return;
    bodies.set(name = `${seed}.${bodies.size}`, body);
    Deno.writeFileSync(source, body);
    if (bodies.size > 1) count("changed bodies");
  }
  function send() {
    Deno.writeTextFileSync(target, "");
    const options = JSON.stringify({
      ...plan,
      url: `${server.url}/?answer=${answerSize}`,
      headers: { "body-name": name },
      resumeKey: resumes ? `key ${seed}` : undefined,
      source,
      target,
    });
    exit = undefined;
    client = start(
      Deno.execPath(),
      supportScript("file_store_client.js", options),
    );
    client.status.then((status) => exit = status);
  }
  const hasReached = (moment) =>
    moment === "handler" ? server.runs(name) > 0 : MOMENTS
      .slice(MOMENTS.indexOf(moment))
      .some((later) => client.output().includes(later));
  const hasAnswer = () => Deno.statSync(target).size === answerSize;

  setBody(randomBytes(bodySize, seed));
  send();
  try {
    for (const { moment, delayMs, victim, change, at } of faults) {
      await eventually(() => exit || hasReached(moment), 60_000);
      await sleep(delayMs);
      if (exit) break;
      if (victim !== "server") client.kill("SIGKILL");
      if (victim !== "client") {
        await server.crash();
        crashes++;
        count("servers killed");
      }
      if (victim === "server") continue;
      await client.status;
      if (hasReached("download 0")) answered.add(name);
      if (exit.signal) count("clients killed");
      if (hasAnswer()) break;
      const body = bodies.get(name);
      if (change) setBody(change(body, at % body.length));
      send();
    }
    await eventually(() => exit, 60_000);
    // A stream finds out only by reading that the stored answer is another's.
    if (plan.asStream && /call again to start afresh/.test(client.output())) {
      send();
      await eventually(() => exit, 60_000);
    }
  } finally {
    await client.kill("SIGKILL");
  }

  for (const [name, body] of bodies) {
    assert(server.runs(name) <= 1, `${name} ran twice`);
    for (const seen of server.digests(name)) assertEquals(seen, digestOf(body));
  }
  if (exit.success || hasAnswer()) {
    assertEquals(server.runs(name), 1);
    const answer = Deno.readFileSync(target);
    assertBytes(answer, answerTo(bodies.get(name), answerSize));
    return count("exact answers");
  }
  // Nothing else may be lost: only a run that died with its server.
  assertMatch(client.output(), /failed: .*stopped before it answered/);
  assert(!answered.has(name) && !hasReached("download 0"), "an answer is lost");
  assert(crashes > 0, "a run was called interrupted, but no server died");
  count("interrupted runs");
}

Deno.test("servers and clients that are killed give the exact bytes from one run, or a clear error", async () => {
  using dir = tempDir();
  await using server = await crashingServer(dir.path("store"), dir.path("log"));
  const counts = {};
  const count = (what) => void (counts[what] = (counts[what] ?? 0) + 1);
  for (let seed = SEED; seed < SEED + ROUNDS; seed++) {
    await playRound(seed, server, count).catch((cause) => {
      throw new Error(`The round of FAULT_SEED=${seed} failed`, { cause });
    });
  }
  console.log(counts);
  assert(counts["exact answers"] >= ROUNDS / 4, "too few rounds came through");
});
