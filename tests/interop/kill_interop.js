// Kills a server that uses beforeUpload, rerunOn and saveBody, once in each round
// of several uploads. The seed fixes the plan of each round, but not the timing.
// FAULT_SEED and FAULT_ROUNDS ask for other rounds: the long run has 1,000.
import { assert, assertEquals, assertMatch } from "@std/assert";
import { existsSync } from "node:fs";
import { assertBytes, randomBytes, seeded, text } from "../support/bytes.js";
import { supportScript } from "../support/file_store.js";
import { sleep } from "../support/harness.js";
import { sendSplit, sendTus } from "../support/kill_clients.js";
import { startServer, tempDir } from "../support/process.js";
import { PROTOCOLS } from "../support/tus.js";

const SEED = Number(Deno.env.get("FAULT_SEED") ?? 1);
const ROUNDS = Number(Deno.env.get("FAULT_ROUNDS") ?? 20);
/** Finished uploads stay in a store's folder, and would make each start slower. */
const ROUNDS_PER_FOLDER = 25;
/** The clients' URLs start with this. Each call is given the present server's port. */
const ORIGIN = "http://127.0.0.1";

function planRound(seed) {
  const next = seeded(seed);
  const pick = (...choices) => choices[(next() >>> 8) % choices.length];
  const planRun = (status) => ({
    status,
    use: status === 200 ? "save" : pick("save", "read", "sip", "ignore"),
    waitMs: pick(0, 0, 1, 4),
  });
  const planUpload = (wrapper, at) => {
    const refusal = pick("answer", "throw", ...Array(10));
    const [reruns, resumes] = [pick(true, true, false), next() % 16 > 0];
    const declines = Array(reruns ? pick(0, 1, 1, 2) : 0).fill(503);
    const last = pick(200, 200, 200, 200, 422, reruns ? 500 : 503);
    const size = 2 + next() % 60_000;
    return {
      name: `${seed}-${at}${refusal ? "-refused" : ""}`,
      wrapper,
      refusal,
      reruns,
      resumes,
      runs: [...declines, last].map(planRun),
      size,
      pieceSize: Math.max(Math.ceil(size / pick(1, 2, 3, 4)), 1000),
      asStream: pick(true, false, false),
      protocol: pick("tus-v1", ...PROTOCOLS),
      hasTwins: pick(true, false),
    };
  };
  return {
    uploads: ["split", "tus", "split", "tus"].map(planUpload),
    killAtReply: 1 + next() % 14,
    killDelayMs: pick(0, 1, 2, 3, 5),
  };
}

/** A server process on `dir`. Each start has a new port, which `url` waits for. */
async function killableServer(dir) {
  const launch = () => startServer(supportScript("kill_server.js", dir.root));
  let current = launch();
  await current;
  const stop = async (starting) => {
    const process = await starting;
    await process.kill("SIGKILL");
    await process.status;
    assertMatch(process.output(), /^Listening.*\n$/, process.output());
  };
  return {
    url: async () => (await current).url,
    /** Calls `whileDown` between the death and the next start. */
    crash: (whileDown) => current = stop(current).then(whileDown).then(launch),
    [Symbol.asyncDispose]: () => stop(current),
  };
}

/** One upload's way to the server. It counts bytes, and repeats calls as a proxy may. */
class Link {
  /** The bytes of the calls that got a reply. Those of a broken call may be sent again. */
  deliveredBytes = 0;
  pending = 0;
  /** A line for each call, to explain a failure. */
  trace = [];
  #lastWrite;

  constructor(server, plan, onReply) {
    Object.assign(this, { server, plan, onReply });
  }

  fetch = async (url, init) => {
    const body = init.body ? await new Response(init.body).bytes() : undefined;
    const call = { url, init: { ...init, body } };
    const mayStartRun = init.method === "HEAD" || /maxPackets=end/.test(url);
    if (body || mayStartRun) this.#lastWrite = call;
    this.pending++;
    const [response] = await Promise.all([
      this.#send(call),
      mayStartRun && this.plan.hasTwins && this.#send(call).catch(() => {}),
    ]).finally(() => this.pending--);
    // A tus client is told an offset one byte short, so that it asks for a run.
    if (body?.length > 1) this.deliveredBytes += body.length;
    await this.onReply(this);
    return response;
  };

  /** Repeats the last call that could start a run, as if it had been delayed. */
  async repeatLate() {
    if (!this.#lastWrite) return;
    const { url, init } = this.#lastWrite;
    await this.#send({ url, init: { ...init, signal: undefined } });
  }

  async #send({ url, init }) {
    const { pathname, search } = new URL(url);
    const target = await this.server.url() + pathname + search;
    const call = `${init.method} ${search} (${init.body?.length ?? 0} bytes)`;
    try {
      const response = await fetch(target, init);
      const bytes = await response.bytes();
      this.trace.push(
        `${call}: ${response.status} ${text(bytes).slice(0, 120)}`,
      );
      return new Response(bytes.length > 0 ? bytes : null, response);
    } catch (error) {
      this.trace.push(`${call}: ${error.name}`);
      throw error;
    }
  }
}

function assertTargetAbsentOrRight(dir, { name, size }) {
  const path = dir.path(`${name}.target`);
  if (!existsSync(path)) return false;
  assertBytes(Deno.readFileSync(path), randomBytes(size, size));
  return true;
}

/** Checks what the client was `told` against what the server did. */
function checkUpload(dir, link, told) {
  const { name, refusal, reruns, runs, size } = link.plan;
  const events = Deno.readTextFileSync(dir.path(`${name}.log`)).split("\n")
    .slice(0, -1);
  const isSaved = assertTargetAbsentOrRight(dir, link.plan);
  if (refusal) {
    assertEquals([events, isSaved], [[], false], "it was let in");
    return assertEquals(told, refusal === "throw" ? 500 : 403);
  }
  // Runs that overlap, or follow one that was final or cut off, break this order.
  const planned = runs.flatMap(({ status }) => ["start", `${status}`]);
  assertEquals(events, planned.slice(0, events.length));
  if (reruns) assert(link.deliveredBytes <= size, "bytes were sent again");
  if (told === "interrupted") {
    return assert(!link.wasAtRest, "it was lost, but no run was cut off");
  }
  assertEquals([told, events], [runs.at(-1).status, planned]);
  if (told === 200) assert(isSaved, "a success has no target");
}

async function playRound(seed, dir, server, count) {
  const { uploads, killAtReply, killDelayMs } = planRound(seed);
  const crash = () =>
    server.crash(() => {
      for (const plan of uploads) assertTargetAbsentOrRight(dir, plan);
    });
  let replies = 0;
  let crashing;
  const onReply = async (link) => {
    if (++replies !== killAtReply) return;
    if (killDelayMs > 0) {
      return void (crashing = sleep(killDelayMs).then(crash));
    }
    // This client waits, so with no other call under way its upload must survive.
    link.wasAtRest = link.pending === 0;
    await (crashing = crash());
  };
  const links = uploads.map((plan) => new Link(server, plan, onReply));
  const results = await Promise.all(links.map(({ plan, fetch }) => {
    const { name, wrapper, reruns, size } = plan;
    Deno.writeTextFileSync(dir.path(`${name}.log`), "");
    return (wrapper === "tus" ? sendTus : sendSplit)({
      url: `${ORIGIN}/${wrapper}${reruns ? "-rerun" : ""}/${name}`,
      body: randomBytes(size, size),
      headers: { plan: JSON.stringify(plan) },
      plan,
      fetch,
    }).catch((error) => error);
  }));
  await (crashing ??= crash());
  await Promise.all(links.map((link) => link.repeatLate()));
  for (const [at, link] of links.entries()) {
    const { plan } = link;
    try {
      if (results[at] instanceof Error) throw results[at];
      checkUpload(dir, link, results[at]);
    } catch (cause) {
      const story = [JSON.stringify(plan), ...link.trace].join("\n");
      throw new Error(`This upload failed: ${story}`, { cause });
    }
    count(plan.refusal ? "refused" : `told ${results[at]}`);
    if (results[at] === 200 && plan.runs.length > 1) count("saved by a rerun");
  }
}

Deno.test("a killed server lets in nothing refused, runs again only what was declined, and saves whole files", async () => {
  const counts = {};
  const count = (what) => void (counts[what] = (counts[what] ?? 0) + 1);
  const end = SEED + ROUNDS;
  for (let first = SEED; first < end; first += ROUNDS_PER_FOLDER) {
    using dir = tempDir();
    await using server = await killableServer(dir);
    const stop = Math.min(first + ROUNDS_PER_FOLDER, end);
    for (let seed = first; seed < stop; seed++) {
      await playRound(seed, dir, server, count).catch((cause) => {
        throw new Error(`The round of FAULT_SEED=${seed} failed`, { cause });
      });
    }
  }
  console.log(counts);
  const reruns = counts["saved by a rerun"] ?? 0;
  assert(reruns >= Math.floor(ROUNDS / 5), "too few reruns came through");
});
