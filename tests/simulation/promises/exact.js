// The handler gets the bytes that were sent, and the client the answer to its
// own request. Anything else is an error.
import { join, text } from "../../support/bytes.js";
import { isSame, runIdIn } from "../bodies.js";
import { isHonest, mayHaveMixedIds } from "./history.js";

export function* exact(world) {
  for (const run of world.runs) {
    if (!isHonest(run.request)) continue;
    const flaw = flawOfRun(run);
    if (flaw && !mayHaveMixedIds(world, run.request)) {
      yield [`${flaw}${causeOf(world, run.request)}`, `run ${run.id}`];
    }
  }
  for (const request of world.requests) {
    const flaw = request.answer && flawOfAnswer(world, request);
    if (flaw && !mayHaveMixedIds(world, request)) {
      yield [`${flaw} (${request.job.client})`, `request ${request.id}`];
    }
  }
}

function flawOfRun({ request: { job, body }, seen, readings }) {
  if (seen.method !== job.method || !seen.url.endsWith(`.test${job.path}`)) {
    return "the handler got another method or URL";
  }
  const hasOtherBytes = readings.some(({ chunks, isWhole }) => {
    const bytes = join(chunks);
    return !isSame(bytes, isWhole ? body : body.subarray(0, bytes.length));
  });
  if (
    hasOtherBytes || seen.headers.get("content-length") !== `${body.length}`
  ) {
    return "the handler got a body that was not sent";
  }
}

/** Keeps failures with different likely causes apart in the report. */
function causeOf(world, { job }) {
  if (job.client !== "split") return ` (${job.client})`;
  if (world.plan.passesStrings && !job.type.endsWith("octet-stream")) {
    return ` (${job.isText ? "text" : "binary"} passed as strings)`;
  }
  return world.faults.has("resized packet") ? " (resized packet)" : "";
}

function flawOfAnswer(world, request) {
  const { job, body, answer, hasSucceeded } = request;
  const isOwn = (run) =>
    run.request.job === job && isSame(run.request.body, body);
  if (hasSucceeded) {
    const isDone = world.runs.some((run) => isOwn(run) && run.status < 300);
    if (!isDone) return "the client was told of a success that no run had";
  }
  if (answer.isUnread) return;
  const run = world.runs[runIdIn(answer)];
  if (!run) {
    const isRefusal = text(answer.bytes).startsWith("Refused: ");
    return isRefusal ? undefined : "the client got an answer that nobody gave";
  }
  if (!isOwn(run)) return "the client got the answer to another request";
  // The body of a status of `rerunOn` only explains it, and may be cut short.
  const mayBeCut = run.status === 503;
  const given = mayBeCut
    ? run.answer.subarray(0, answer.bytes.length)
    : run.answer;
  if (
    (answer.status ?? run.status) !== run.status || !isSame(answer.bytes, given)
  ) return "the client got a changed answer";
}
