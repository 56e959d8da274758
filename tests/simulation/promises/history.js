// What several promises ask of a run's history.
import { text } from "../../support/bytes.js";

/** An upload that has failed ends this long after its client was told so. */
const TOLD_FAILURE_MS = 60_000;

/** Whether a request is a user's, and not an intruder's or another site's. */
export const isHonest = ({ job }) => job.tries !== undefined;

/** The envelope in a call's reply, or an empty object. */
export function envelopeOf(call) {
  const { reply } = call;
  const isEnvelope = reply?.headers.get("content-type") === "application/json";
  return call.envelope ??= isEnvelope ? JSON.parse(text(reply.bytes)) : {};
}

/** The key or the upload's id that a call names, or has been given. */
export function keyOf({ query, reply }) {
  return query.splitKey ?? query.resumableUpload ??
    reply?.headers.get("location")?.split("resumableUpload=")[1];
}

/** The calls of a job, in order of arrival. */
export const callsOf = (world, job) =>
  world.calls.filter(({ request }) => request.job === job);

/** Whether a call asks the server to end its transfer. */
export const isRelease = ({ query, method }) =>
  query.release === "true" ||
  (query.resumableUpload !== undefined && method === "DELETE");

/** Whether a call was refused for lack of room. */
export const wasFull = ({ reply, lackedRoom }) =>
  lackedRoom ||
  (reply?.status === 503 && text(reply.bytes).includes("is full"));

/** Whether the upload of the call `own` has failed, and so ended by `at`. */
export function hasFailureEnded(world, own, at) {
  const { job } = own.request;
  if (job.client !== "tus") return false;
  const calls = callsOf(world, job).filter((call) =>
    keyOf(call) === keyOf(own)
  );
  const run = world.runs.findLast(({ call }) => calls.includes(call));
  return calls.some(({ method, reply, arrivedAt, repliedAt }) => {
    // A hook that refuses the whole upload fails it without a run.
    const isFailure = repliedAt > run?.startedAt
      ? reply.status >= 400
      : [403, 500].includes(reply?.status);
    return isFailure && method !== "HEAD" && at - arrivedAt >= TOLD_FAILURE_MS;
  });
}

/** Whether a `MemoryStore` was lost between two moments. */
export const wasLost = (world, from, to) =>
  world.losses.some((moment) => moment > from && moment < to);

/**
 * The shortest silence after which a transfer may have expired. A bucket notes
 * a use only after an eighth of the timeout, and real clocks are inexact.
 */
export function shortestIdleMs({ store, idleTimeoutMs, isRealTime }) {
  return idleTimeoutMs * (store === "bucket" || isRealTime ? 7 / 8 : 1) - 1;
}

/** Whether a transfer that began at `from` may be too old at `to`. */
export const isPastLifetime = (world, from, to) =>
  to - from >= world.plan.maxLifetimeMs - 1;

/**
 * Whether a plain request may have met another through a sequential id. Such
 * an id is given out again once its transfer has ended, so the manual promises
 * nothing after a call that names one too late.
 */
export function mayHaveMixedIds(world, own) {
  const { job } = own;
  if (world.plan.ids !== "sequential") return false;
  if (job.client !== "plain") return false;
  const owner = world.ownerOf(job.user);
  const idleMs = shortestIdleMs(world.plan);
  return world.calls.some((call) => {
    const { request, query, isStray, arrivedAt, repliedAt = arrivedAt } = call;
    const namesId = (query.requestId ?? query.responseId) !== undefined;
    if (request.job.client !== "plain" || !namesId) return false;
    const before = world.calls.findLast((other) =>
      other.request === request && other.repliedAt < call.sentAt
    );
    // A client that gives up leaves its transfer, and so its id, behind.
    const isOver = own.answer && arrivedAt > own.endedAt + 50;
    const isMet = request === own || (arrivedAt > own.startedAt && !isOver);
    return isMet && call.owner === owner && (
      isStray || request.unsureAt < call.sentAt ||
      wasLost(world, request.startedAt, repliedAt) ||
      isPastLifetime(world, request.startedAt, repliedAt) ||
      repliedAt - before?.arrivedAt >= idleMs
    );
  });
}
