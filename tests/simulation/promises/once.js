// A request takes effect once. It runs again only after a status of `rerunOn`,
// and never beside an earlier run.
import { isSame } from "../bodies.js";
import {
  callsOf,
  hasFailureEnded,
  isHonest,
  isPastLifetime,
  isRelease,
  keyOf,
  mayHaveMixedIds,
  shortestIdleMs,
  wasLost,
} from "./history.js";

const HEARTBEAT_MS = 500;

export function* once(world) {
  const runs = world.runs.filter(({ request }) => isHonest(request));
  for (const later of runs) {
    const { job, body } = later.request;
    const earlier = runs.findLast((run) =>
      run.id < later.id && run.request.job === job &&
      isSame(run.request.body, body)
    );
    if (!earlier || isNewRequest(world, earlier, later)) continue;
    const detail = `runs ${earlier.id} and ${later.id}`;
    const how = `${job.options.resumeKey ? "resumeKey" : job.client}`;
    if (endOf(world, earlier) > later.startedAt) {
      // A handler that ignores its signal outlasts the marker of its run.
      if (wasCutOff(earlier) && isForgotten(world, earlier, later)) continue;
      yield [`a run began beside an earlier one (${how})`, detail];
    } else if (earlier.status !== 503 && !isForgotten(world, earlier, later)) {
      const after = wasCutOff(earlier) ? "was cut off" : "had ended";
      yield [`a request ran again after its run ${after} (${how})`, detail];
    }
  }
}

function endOf(world, { settledAt, process }) {
  return settledAt ?? (process.diedAt ?? Infinity) - world.startedAt;
}

const wasCutOff = ({ settledAt, abortedAt }) =>
  settledAt === undefined || abortedAt < settledAt;

/** Whether the manual counts the later run as that of another request. */
function isNewRequest(world, earlier, later) {
  const { job } = later.request;
  const calls = callsOf(world, job);
  if (job.client === "plain") {
    // Without a key, each copy of a request of one packet is a new request.
    return later.call.query.maxPackets === "1" ||
      mayHaveMixedIds(world, later.request);
  }
  // So is each copy of a creation that carries the whole body.
  const isWholeCreation = ({ call }) =>
    job.client === "tus" && !call.query.resumableUpload;
  if (isWholeCreation(earlier) || isWholeCreation(later)) return true;
  // Aborted just after a creation, tus-js-client has not yet told the URL, so
  // the next try creates another upload without asking about this one.
  const hasLostUrl = job.client === "tus" &&
    later.request !== earlier.request &&
    calls.every((call) =>
      keyOf(call) !== keyOf(earlier.call) || call.request === earlier.request
    );
  if (hasLostUrl) return true;
  // A client that ends its upload, or resumes with another body in between, has
  // asked to start afresh. So has one that has read the answer to its end.
  return calls.some((call) => {
    if (!isRelease(call) || keyOf(call) !== keyOf(earlier.call)) return false;
    if (job.client === "tus") return call.sentAt < later.startedAt;
    return job.options.resumeKey && call.sentAt > earlier.startedAt &&
      call.arrivedAt < later.startedAt;
  }) || hasEditedBetween(world, earlier, later);
}

function hasEditedBetween(world, earlier, { request }) {
  return request.job.client === "tus" &&
    world.requests.slice(earlier.request.id, request.id)
      .some(({ job, body }) => job === request.job && body !== request.body);
}

/** Whether the server may rightly have forgotten the earlier run. */
function isForgotten(world, earlier, later) {
  const { job } = later.request;
  if (wasLost(world, earlier.startedAt, later.startedAt)) return true;
  // A run learns only at its next heartbeat that it has been cut off.
  const { store, leaseMs } = world.plan;
  const noticeMs = HEARTBEAT_MS + (store === "bucket" ? leaseMs / 4 : 0);
  const cutAt = (earlier.abortedAt ?? Infinity) - noticeMs;
  const endedAt = Math.min(endOf(world, earlier), cutAt);
  // Answers and markers both last for the idle timeout.
  if (later.startedAt - endedAt >= shortestIdleMs(world.plan)) return true;
  if (wasCutOff(earlier)) return false;
  if (hasFailureEnded(world, earlier.call, later.startedAt)) return true;
  // An answer ends with its transfer's life. Its marker then stops a late copy
  // of a call, but not a client that comes back to start afresh.
  const mayStartAfresh = job.client === "tus" || job.options.resumeKey;
  const [first] = callsOf(world, job);
  return mayStartAfresh &&
    isPastLifetime(world, first.arrivedAt, later.startedAt);
}
