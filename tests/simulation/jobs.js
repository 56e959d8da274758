// Draws the users' side of a run. A job is something that one user wants the
// handler to do. Each of its tries is a request, and a later one may resume.
import { drawBytes, drawEdit } from "./bodies.js";

const TEXT_TYPES = ["text/plain", "application/json"];

/** The jobs that start while faults go on, or just after. */
export function drawCrowd(random, plan) {
  const { stormMs } = plan.faults;
  return Array.from({ length: random.between(2, 7) }, () => ({
    ...drawJob(random, plan),
    startMs: random.pick(
      random.between(0, 30),
      random.between(0, 3000),
      random.between(0, stormMs * 1.2),
    ),
  }));
}

/** A job that has an empty and healthy server to itself, and may fill it. */
export function drawLoneJob(random, plan) {
  const size = plan.room < Infinity
    ? random.pick(
      random.between(plan.room * 0.4, plan.room * 0.8),
      random.between(Math.max(plan.room - 6000, 0), plan.room + 200),
    )
    : undefined;
  const job = drawJob(random, plan, size);
  return { ...job, twin: undefined, startMs: 0, isAlone: true };
}

function drawJob(random, plan, givenSize) {
  const client = random.pick("split", "split", "split", "tus", "tus", "plain");
  const isText = client === "plain" || random.chance(0.5);
  const size = givenSize ?? drawSize(random, plan);
  // tus-js-client never completes an empty upload of the draft.
  const least = client === "tus" ? 8 : 0;
  const body = drawBytes(random, Math.max(size, least), isText);
  const options = CLIENT_OPTIONS[client](random, plan);
  const mayResume = client === "tus" || options.resumeKey !== undefined;
  const drawTry = (body) => ({
    body,
    pauseMs: random.pick(0, 200, 3000, 3000, 50_000, 400_000),
    abort: random.chance(mayResume ? 0.4 : 0.1) ? drawAbort(random) : undefined,
  });
  const edit = () =>
    random.chance(client === "tus" ? 0.1 : 0.4)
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
    user: random.between(0, 2),
    method: client === "tus" ? "POST" : random.pick("POST", "PUT", "DELETE"),
    path: random.pick("/files", "/files", "/files?folder=a"),
    label: random.pick("red", "blue", "green", "green", "green"),
    isText,
    type: random.chance(isText ? 0.8 : 0.15)
      ? random.pick(...TEXT_TYPES)
      : "application/octet-stream",
    packetSize: Math.max(Math.ceil(size / random.pick(1, 2, 2, 3, 4, 7)), 16),
    tries,
    /** Another client of the same user, which has the same `resumeKey`. */
    twin: options.resumeKey && random.chance(0.3)
      ? { ...drawTry(edit()), pauseMs: random.pick(0, 20, 60, 500, 3000) }
      : undefined,
    ...drawIdentity(random),
    handler: drawHandler(random, plan, client === "plain"),
  };
}

function drawSize(random, { typicalBytes }) {
  return random.chance(0.05) ? 0 : random.between(1, typicalBytes * 1.1);
}

/** A client is aborted some time after its call of that number has left. */
function drawAbort(random) {
  return {
    atCall: random.between(1, 10),
    afterMs: random.pick(0, 5, 15, 100, 1000),
    terminates: random.chance(0.2),
  };
}

const CLIENT_OPTIONS = {
  split: (random, { isRealTime }) => ({
    resumeKey: random.chance(0.5) ? random.hex(8) : undefined,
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
  plain: () => ({}),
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
export function drawHandler(random, plan, needsText) {
  const failures = plan.rerunOn ? random.pick(0, 0, 1, 1, 2) : 0;
  return Array.from({ length: failures + 1 }, (_, turn) => ({
    reading: random.pick(
      ...["all", "all", "all", "half", "nothing", "save"],
      ...["clone", "clone and original", "after answering"],
    ),
    waitMs: random.pick(0, 0, 0, 0, 50, 50, 1200, 6000),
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
