// A seeded simulation of split requests and uploads.
//
// Real clients, wrappers and stores run in one process, on a fake clock and
// with no sockets, so a seed replays a run exactly. The seed draws a plan of
// options and faults (plan.js) and the users' jobs (jobs.js). A run then has a
// storm, in which a crowd of jobs meets the faults, an intruder and another
// site; a calm, in which all must end and expire; and jobs that have the
// server to themselves. The parts only write down what happens (world.js). Each
// promise is a function of that history (promises/), and names the manual's
// exceptions where it allows for them.
//
// To cover a new feature, draw it in plan.js or jobs.js, use it in clients/ or
// server/, and say in promises/ what must hold of it.
import { playIntruder } from "./clients/intruder.js";
import { playOtherSite } from "./clients/other_site.js";
import { playJob } from "./clients/request.js";
import { drawCrowd, drawLoneJobs } from "./jobs.js";
import { MemoryDisk } from "./memory_disk.js";
import { drawPlan } from "./plan.js";
import { checked } from "./promises/checked.js";
import { ends } from "./promises/ends.js";
import { exact } from "./promises/exact.js";
import { kept } from "./promises/kept.js";
import { once } from "./promises/once.js";
import { privacy } from "./promises/private.js";
import { Random } from "./random.js";
import { Servers } from "./server/servers.js";
import { World } from "./world.js";

/** Each gives `[kind, detail]` for every breach in a run's history. */
const PROMISES = {
  Exact: exact,
  Once: once,
  Kept: kept,
  Ends: ends,
  Private: privacy,
  Checked: checked,
};

/** The stores that run on the fake clock. The seed chooses among them. */
export const STORES = ["memory", "file", "bucket"];

/** Three tries of a job, with their longest pauses and retries, take less. */
const LONGEST_JOB_MS = { fake: 30 * 60_000, real: 60_000 };

export const storeOf = (seed) =>
  ["memory", "file", "memory", "bucket"][seed % 4];

/**
 * Plays one seed against `source`, which has the library's exports. Gives the
 * number of `transfers`, the `breaches` as `{ kind, detail }`, the `world`, and
 * with `keepsTrace` a `trace`. `runtime` is one of runtime.js. Runs on the fake
 * clock must not overlap, and Redis needs the real one.
 */
export async function playSeed(source, seed, options) {
  const { store = storeOf(seed), keepsTrace, runtime } = options;
  const random = new Random(seed);
  const plan = drawPlan(random.fork(), store);
  const crowd = drawCrowd(random.fork(), plan);
  const loneJobs = drawLoneJobs(random.fork(), plan);

  using undos = new DisposableStack();
  const { waitFor } = runtime;
  runtime.begin(random.fork());
  const world = new World(plan, random.fork(), keepsTrace);
  world.note(() => `seed ${seed}: ${JSON.stringify(plan)}`);
  const disk = options.disk ?? new MemoryDisk();
  if (!options.disk) undos.defer(disk.install());
  Deno.mkdirSync(`${disk.root}/saved`, { recursive: true });
  undos.defer(catchRejections(world));
  const servers = world.servers = new Servers(world, source, disk);

  const playCrowd = () => {
    servers.start();
    const jobs = crowd.map((job) => playJob(world, source, job));
    return [
      ...jobs,
      world.random.chance(plan.owners ? 0.7 : 0.2) && playIntruder(world, jobs),
      world.random.chance(0.3) && playOtherSite(world),
      world.sleep(plan.faults.stormMs),
    ];
  };
  const playAlone = (job) => () => [playJob(world, source, job)];
  for (const start of [playCrowd, ...loneJobs.map(playAlone)]) {
    await playToEnd(world, waitFor, start);
    if (world.remains.length === 0) await letExpire(world, waitFor);
    if (world.remains.length > 0) break;
  }

  const breaches = Object.entries(PROMISES).flatMap(([name, check]) =>
    [...check(world)].map(([kind, detail]) => ({
      kind: `${name}: ${kind}`,
      detail,
    }))
  );
  const trace = world.trace?.slice();
  world.outside.kill();
  await servers.stop();
  const transfers = world.requests.filter(({ body }) => body).length;
  return { transfers, breaches, world, trace };
}

/** A rejection that nobody handles would end a real server. */
function catchRejections(world) {
  const onRejection = (event) => {
    event.preventDefault();
    const { reason } = event;
    // Only a dead process meets this, and a real one would not have gone on.
    if (reason?.message === "The process was killed") return;
    world.remains.push(["a rejection was not handled", reason?.stack]);
  };
  addEventListener("unhandledrejection", onRejection);
  return () => removeEventListener("unhandledrejection", onRejection);
}

/** Waits for the clients that `start` gives, and for all of their calls. */
async function playToEnd(world, waitFor, start) {
  const { plan, servers, calls, requests } = world;
  let haveEnded = false;
  Promise.all(world.outside.run(start)).then(() => haveEnded = true);
  const isOpen = ({ repliedAt, process }) => !repliedAt && !process.isDead;
  const isOver = () =>
    haveEnded && world.lateCalls === 0 && !servers.isRestarting &&
    !calls.some(isOpen);
  await waitFor(isOver, LONGEST_JOB_MS[plan.isRealTime ? "real" : "fake"]);
  if (isOver()) return;
  const request = requests.find(({ endedAt }) => !endedAt);
  const call = calls.find(isOpen);
  world.remains.push(
    request
      ? ["a client waits for ever", `request ${request.id}`]
      : call
      ? ["a call is never answered", `call ${call.id}`]
      : ["a server does not start again", ""],
  );
}

/**
 * Lets each transfer expire, then its marker, and then the timer that sweeps
 * markers. Notes what is left.
 */
async function letExpire(world, waitFor) {
  const { plan, servers } = world;
  // A handler may outlast its call, and a dead run ends with its lease.
  const slackMs = 2 * plan.leaseMs + 10_000 * plan.pace;
  await waitFor(() => false, 3 * plan.idleTimeoutMs + slackMs);
  world.note(() => "all should have expired");
  const [server] = servers.up;
  let leftovers;
  server.process.run(async () => {
    const timers = servers.up.filter(({ process }) => process.timers.size > 0);
    const { transfers, bytes } = await server.store.usage();
    await servers.backend.tidy?.(server.store);
    leftovers = [
      ...transfers > 0 ? ["a place"] : [],
      ...bytes !== 0 ? [`a count of bytes: ${bytes}`] : [],
      ...timers.map(({ process }) => `a timer: in ${process.name}`),
      ...await servers.backend.leftovers(),
    ];
  });
  await waitFor(() => leftovers, 60_000);
  const [first] = leftovers ??= ["a store that does not answer"];
  if (!first) return;
  const kind = `after expiry ${first.split(":")[0]} is left`;
  world.remains.push([kind, leftovers.slice(0, 4).join("; ")]);
}
