// Draws the users' side of a run. A job is something that one user wants the
// handler to do. Each of its tries is a request, and a later one may resume.
import { drawBytes, drawEdit } from "./bodies.js";

const TEXT_TYPES = ["text/plain", "application/json"];
/** About how many more calls than packets it takes to start the handler. */
const CALLS_BESIDE_PACKETS = { split: 4, tus: 1, plain: 0 };
const SECOND_THOUGHTS = {
  client: "split",
  resumes: true,
  aborts: true,
  edits: true,
  packets: 7,
};

/**
 * What most jobs of a run have in common. Clients mostly get in the way of
 * their own kind, and would seldom meet it if each were drawn alone.
 */
function drawHabits(random, plan) {
  const clients = ["split", "split", "split", "tus", "tus", "plain"];
  // Only a client without a key has nothing but its id.
  if (plan.ids === "sequential") clients.push("plain", "plain", "plain");
  return {
    client: random.pick(...clients),
    user: random.between(0, 2),
    resumes: random.chance(0.65),
    shares: random.chance(0.4),
    edits: random.chance(0.6),
    aborts: random.chance(0.5),
    isSlow: random.chance(0.4),
    packets: random.pick(1, 2, 2, 3, 4, 7),
  };
}

/** The jobs that start while faults go on, or just after. */
export function drawCrowd(random, plan) {
  const habits = drawHabits(random, plan);
  // Jobs should begin while others are in each of their stages.
  const jobMs = habits.isSlow ? 8000 : 150;
  const spreadMs = random.pick(jobMs, jobMs, 3000, plan.faults.stormMs * 1.2);
  return Array.from({ length: random.between(3, 8) }, () => ({
    ...drawJob(
      random,
      plan,
      random.chance(0.7) ? habits : drawHabits(random, plan),
    ),
    startMs: random.between(0, spreadMs),
  }));
}

/** Each of these has an empty, healthy server to itself, and may fill it. */
export function drawLoneJobs(random, plan) {
  const { room } = plan;
  return Array.from({ length: room < Infinity ? 3 : 1 }, () => {
    const size = room < Infinity && random.pick(
      random.between(room * 0.4, room * 0.8),
      random.between(room * 0.55, room * 0.7),
      random.between(Math.max(room - 6000, 0), room + 200),
    );
    const habits = {
      ...drawHabits(random, plan),
      // With nobody else there, a job can only get in the way of itself.
      ...random.chance(0.3) && SECOND_THOUGHTS,
      shares: false,
    };
    const job = drawJob(random, plan, habits, size || undefined);
    return { ...job, startMs: 0, isAlone: true };
  });
}

function drawJob(random, plan, habits, size = drawSize(random, plan)) {
  const { client, packets } = habits;
  const isText = client === "plain" || random.chance(0.5);
  // tus-js-client never completes an empty upload of the draft.
  const least = client === "tus" ? 12 : 0;
  const body = drawBytes(random, Math.max(size, least), isText);
  const options = CLIENT_OPTIONS[client](random, plan, habits);
  const mayResume = client === "tus" || options.resumeKey !== undefined;
  const abortChance = habits.aborts ? (mayResume ? 0.7 : 0.2) : 0.05;
  const drawTry = (body) => ({
    body,
    pauseMs: random.pick(0, 200, 3000, 3000, 50_000, 400_000),
    /** How long the application takes before it reads the answer. */
    readsAfterMs: habits.isSlow ? random.pick(0, 2500, 35_000) : 0,
    abort: random.chance(abortChance)
      ? drawAbort(random, packets + CALLS_BESIDE_PACKETS[client])
      : undefined,
  });
  const edit = () =>
    habits.edits && random.chance(client === "tus" ? 0.2 : 0.8)
      ? drawEdit(random, body, isText)
      : body;
  const tries = [{ ...drawTry(body), pauseMs: 0 }];
  if (mayResume) {
    tries.push(drawTry(edit()));
    tries.push({ ...drawTry(tries[1].body), abort: undefined });
  }
  return {
    client,
    options,
    user: habits.user,
    method: client === "tus" ? "POST" : random.pick("POST", "PUT", "DELETE"),
    path: random.pick("/files", "/files", "/files?folder=a"),
    label: random.pick("red", "blue", "green", "green", "green"),
    isText,
    type: random.chance(isText ? 0.8 : 0.15)
      ? random.pick(...TEXT_TYPES)
      : "application/octet-stream",
    packetSize: Math.max(Math.ceil(size / packets), 16),
    tries,
    /** Another client of the same user, which has the same `resumeKey`. */
    twin: options.resumeKey && habits.shares
      ? { ...drawTry(edit()), pauseMs: random.pick(0, 100, 300, 300, 3000) }
      : undefined,
    ...drawIdentity(random),
    handler: drawHandler(random, plan, {
      ...habits,
      needsText: client === "plain",
    }),
  };
}

function drawSize(random, { typicalBytes }) {
  return random.chance(0.05) ? 0 : random.between(1, typicalBytes * 1.1);
}

/** A client is aborted some time after its call of that number has left. */
function drawAbort(random, calls) {
  return {
    atCall: random.pick(
      random.between(1, calls + 2),
      calls - 2,
      calls - 1,
      calls,
    ),
    afterMs: random.pick(0, 5, 15, 100, 1000),
    terminates: random.chance(0.2),
  };
}

const CLIENT_OPTIONS = {
  split: (random, { isRealTime }, habits) => ({
    resumeKey: habits.resumes ? random.hex(8) : undefined,
    source: random.pick("bytes", "bytes", "stream", "stream with length"),
    concurrency: random.pick(undefined, 1, 2),
    keyed: random.chance(0.5),
    stallTimeoutMs: isRealTime ? 1000 : random.pick(undefined, 3000),
    retryForMs: isRealTime ? 4000 : random.pick(undefined, 20_000),
  }),
  tus: (random) => ({
    protocol: random.pick("tus-v1", "tus-v1", "ietf-draft-03", "ietf-draft-05"),
    extra: random.pick(
      undefined,
      undefined,
      "uploadDataDuringCreation",
      "uploadLengthDeferred",
      "overridePatchMethod",
    ),
  }),
  // Roblox allows only so many calls a minute.
  plain: (random, _plan, { isSlow }) => ({
    gapMs: isSlow ? random.pick(200, 1500, 1500) : 0,
  }),
};

/** Who the calls say they are from, and which wrapper they reach. */
function drawIdentity(random) {
  const change = (chance, ...choices) =>
    random.chance(chance)
      ? { atCall: random.pick(1, 2, 3, 4, 6), to: random.pick(...choices) }
      : undefined;
  return {
    sender: random.pick("program", "program", "own page", "allowed page"),
    tokenChange: change(0.25, "renewed", "refused"),
    wrapper: random.pick(0, 1),
    wrapperChange: change(0.15, 0, 1),
  };
}

/** What the handler does in a job's first run, its second, and all others. */
export function drawHandler(random, plan, { needsText, isSlow }) {
  const failures = plan.rerunOn ? random.pick(0, 1, 1, 2) : 0;
  return Array.from({ length: failures + 1 }, (_, turn) => ({
    reading: random.pick(
      ...["all", "all", "all", "half", "nothing", "save"],
      ...["clone", "clone and original", "after answering"],
    ),
    waitMs: isSlow ? random.pick(50, 1200, 1200, 6000) : random.pick(0, 0, 50),
    waitsFirst: random.chance(0.5),
    heedsAbort: random.chance(0.5),
    status: turn < failures ? 503 : random.pick(200, 200, 200, 201, 422, 500),
    failure: random.chance(0.08)
      ? random.pick("throws", "answer breaks")
      : undefined,
    answer: drawBytes(
      random,
      random.pick(0, 40, random.between(0, plan.typicalBytes * 1.1)),
      needsText || random.chance(0.7),
    ),
  }));
}
