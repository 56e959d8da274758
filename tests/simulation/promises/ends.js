// When faults stop, every call ends in bounded time, and a request that fits
// the limits gets through. After expiry no byte, place, timer or descriptor is
// left.
import { runIdIn } from "../bodies.js";
import { reasonToRefuse } from "../server/access.js";
import {
  callsOf,
  isHonest,
  isPastLifetime,
  keyOf,
  mayHaveMixedIds,
  shortestIdleMs,
} from "./history.js";

/** What a store counts beside the bytes, for a packet and at most a head. */
const PACKET_COST = 256;
const TRANSFER_COST = 2400;

export function* ends(world) {
  yield* world.remains;
  for (const { id, error, request } of world.calls) {
    if (error && isHonest(request)) {
      yield ["a wrapper threw", `call ${id}: ${error}`];
    }
  }
  for (const request of world.requests) {
    if (!isHonest(request) || !isUndisturbed(world, request)) continue;
    const flaw = flawOfEnd(world, request);
    if (!flaw) continue;
    const { job, id, error, answer } = request;
    const status = (error ?? answer).status ?? "no reply";
    const detail = error?.message ?? answer.headers?.get("x-refused");
    yield [`${flaw} (${job.client}, ${status})`, `request ${id}: ${detail}`];
  }
}

/** Whether nothing but the limits stood in the request's way. */
function isUndisturbed(world, request) {
  const { plan } = world;
  const { job, startedAt, endedAt, abortedAt } = request;
  if (!endedAt || abortedAt || job.twin) return false;
  if (startedAt < world.lastFaultAt) return false;
  // Others may rightly hold the room for longer than a client waits.
  if (plan.isTight && !job.isAlone) return false;
  // A later try inherits how an earlier run ended.
  const hasRun = world.runs.some((run) =>
    run.request.job === job && run.startedAt < startedAt && run.status !== 503
  );
  if (hasRun || mayHaveMixedIds(world, request)) return false;
  const calls = callsOf(world, job);
  // The last calls of an aborted try may still take over the transfer.
  const isOvertaken = calls.some((call) =>
    call.request.id < request.id && !(call.repliedAt < startedAt)
  );
  if (isOvertaken) return false;
  // An upload that an earlier try has left behind holds its room too.
  const ownKeys = calls.filter((call) => call.request === request).map(keyOf);
  const isLeftBehind = (call) =>
    call.arrivedAt < startedAt && keyOf(call) && !ownKeys.includes(keyOf(call));
  if (plan.isTight && job.client === "tus" && calls.some(isLeftBehind)) {
    return false;
  }
  // A run may be cut off by a fault even before its handler is called.
  const wasInterrupted = calls[0]?.arrivedAt < world.lastFaultAt &&
    [423, 500].includes(request.error?.status);
  if (wasInterrupted) return false;
  if (isPastLifetime(world, calls[0]?.arrivedAt, endedAt)) return false;
  // The client's own waits between its calls may outlast a short timeout.
  const idleMs = shortestIdleMs(plan) - 100;
  return !calls.some(({ arrivedAt }, at) =>
    arrivedAt > startedAt && calls[at - 1]?.arrivedAt > startedAt &&
    arrivedAt - calls[at - 1].repliedAt >= idleMs
  );
}

function flawOfEnd(world, request) {
  const { plan } = world;
  const { job, answer, error } = request;
  if (answer && (answer.isUnread || runIdIn(answer) !== undefined)) return;
  if (mayBeRefused(world, request)) return;
  // Such a body cannot pass this host, and must end in an error.
  const isMangled = plan.passesStrings && !job.isText &&
    job.client === "split" && !job.type.endsWith("octet-stream");
  if (isMangled) return;
  // A sequential id is no secret, so it cannot stand in for the old cookie.
  const hasNoSecret = job.client === "plain" && plan.ids === "sequential";
  if (hasNoSecret && job.tokenChange && /withheld/.test(error?.message)) return;
  const run = world.runs.findLast((run) =>
    run.request.job === job && run.startedAt < request.endedAt
  );
  if (run?.script.failure && error?.status >= 500 && error.status !== 507) {
    return;
  }
  // A client may tire of a handler that keeps asking for another try.
  if (run?.status === 503 && /kept for another/.test(error?.message)) return;
  // After a failure, tus-js-client makes a new upload. The failure's long answer
  // keeps its room for longer than that client's retries last.
  if (job.client === "tus" && run?.status >= 500 && error?.status === 503) {
    const kept = TRANSFER_COST +
      costOf(run.answer?.length ?? 0, plan.responsePacketSize ?? 64_000);
    const isLong = run.answer?.length > 1000;
    if (isLong && !requestFits({ ...plan, room: plan.room - kept }, request)) {
      return;
    }
  }
  if (!requestFits(plan, request)) {
    // A 413 ends the transfer, so a packet beside it may be the first to fail.
    const wasTold = world.calls.some((call) =>
      call.request === request && call.reply?.status === 413
    );
    if (error?.status === 413 || wasTold) return;
    if (!run || (run.status === 503 && error?.status !== 507)) {
      // An empty store will never have more room, so waiting cannot help.
      return "a request near or over the limits got neither through nor 413";
    }
  }
  if (run && !answerFits(plan, run) && [413, 507].includes(error?.status)) {
    return;
  }
  const isEdited = request.body !== job.tries[0].body;
  return `${
    isEdited ? "an edited" : "a"
  } request that fits did not get through`;
}

/** Whether a hook that the request has met refuses it, as it was sent. */
function mayBeRefused(world, { job, body }) {
  return callsOf(world, job).some((call) => {
    const headers = new Map(call.headers);
    headers.set("x-label", job.label);
    headers.set("content-length", body.length);
    return reasonToRefuse(world.plan.hooks[call.wrapper], headers);
  });
}

const packetsOf = (bytes, size) => Math.ceil(bytes / Math.max(size - 3, 1)) + 1;
const costOf = (bytes, size) => bytes + packetsOf(bytes, size) * PACKET_COST;

/** Whether the request is surely within every limit. */
function requestFits({ limits, room, rerunOn }, { job, body }) {
  const { maxRequestBytes = Infinity, maxPackets = Infinity } = limits;
  // A plain client starts a rerun with a second copy of its last packet.
  const mayRepeat = rerunOn && job.client === "plain";
  const spare = mayRepeat ? job.packetSize + PACKET_COST : 0;
  return body.length <= maxRequestBytes &&
    packetsOf(body.length, job.packetSize) <= maxPackets &&
    TRANSFER_COST + costOf(body.length, job.packetSize) + spare <= room;
}

/** A request makes room for its answer only as the handler reads it. */
function answerFits(plan, { request: { job, body }, script, answer }) {
  const { limits, room, responsePacketSize = 64_000 } = plan;
  if (!answer) return true;
  const isRead = !["half", "nothing", "after answering"].includes(
    script.reading,
  );
  const unread = isRead ? 0 : costOf(body.length, job.packetSize);
  // Uploads keep their answers in packets of the same size.
  const cost = costOf(answer.length, responsePacketSize);
  return answer.length <= (limits.maxResponseBytes ?? Infinity) &&
    TRANSFER_COST + unread + cost <= room;
}
