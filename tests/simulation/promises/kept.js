// What the server has acknowledged stays, until a stated limit, expiry or the
// loss of its store takes it. This is judged from the calls and replies.
import { isSame } from "../bodies.js";
import {
  envelopeOf,
  hasFailureEnded,
  isHonest,
  isPastLifetime,
  isRelease,
  keyOf,
  shortestIdleMs,
  wasFull,
  wasLost,
} from "./history.js";

/** A full store may drop what has been unused for this long. */
const QUIET_MS = 300_000;

export function* kept(world) {
  const calls = world.calls.filter((call) =>
    isHonest(call.request) && keyOf(call)
  );
  for (const transfer of Map.groupBy(calls, keyOf).values()) {
    const findLoss = transfer[0].query.splitKey ? lossOfSplit : lossOfUpload;
    for (const call of transfer) {
      // A call whose client has left stops waiting, with a reply that nobody reads.
      if (!call.reply || call.wasLeft) continue;
      const before = transfer.filter(({ repliedAt }) =>
        repliedAt < call.arrivedAt
      );
      const [loss, receipt] = findLoss(call, before, transfer) ?? [];
      if (!receipt || mayBeGone(world, transfer, receipt, call)) continue;
      yield [loss, `call ${call.id}, after call ${receipt.id}`];
      break;
    }
  }
}

/** Gives what `call` shows to be missing, and the call that acknowledged it. */
function lossOfSplit(call, before, transfer) {
  const { query, request: { job } } = call;
  const { status, message, held, id } = envelopeOf(call);
  const stored = before.filter((other) =>
    envelopeOf(other).status === "incomplete" &&
    other.query.maxPackets !== "end"
  );
  // A later call with the same `resumeKey` takes the id away from an earlier.
  const mayBeShutOut = job.options.resumeKey !== undefined;
  const isGone = status === "unknown" ||
    (!mayBeShutOut && /^Re\w+ index invalid/.test(message));
  if (isGone) {
    const answered = before.findLast((other) =>
      envelopeOf(other).status === "success" && envelopeOf(other).id >= 0
    );
    // After a loss, a late copy of a first packet opens the key under a new id.
    const own = stored.findLast((other) =>
      !query.requestId || envelopeOf(other).id === Number(query.requestId)
    );
    return answered
      ? ["an answer is gone", answered]
      : ["a request is gone", own];
  }
  // Packets of a body that has since been edited may go.
  const isEdited = transfer.some(({ request }) =>
    !isSame(request.body, call.request.body)
  );
  if (isEdited) return;
  if (held && query.splitAsk === "resume") {
    const isListed = ({ query }) =>
      held.some(([index]) => index === Number(query.packet));
    return ["a packet is gone", stored.find((other) => !isListed(other))];
  }
  const count = Number(
    query.maxPackets === "end" ? query.packet : query.maxPackets,
  );
  if (status === "incomplete" && count > 0) {
    const own = stored.filter((other) => envelopeOf(other).id === id);
    const indexes = new Set([...own, call].map(({ query }) => query.packet));
    indexes.delete(`${count}`);
    if (indexes.size === count) return ["a packet is gone", own[0]];
  }
}

function lossOfUpload(call, before) {
  const offsetOf = ({ reply }) =>
    Number(reply.headers.get("upload-offset") ?? NaN);
  const told = before.filter((other) =>
    other.reply.status < 300 && offsetOf(other) >= 0
  );
  if (call.reply.status === 404) {
    // A HEAD of a finished upload may be answered from a receipt, and then puts
    // nothing off.
    const used = told.findLast(({ method }) => method !== "HEAD");
    return ["an upload is gone", used];
  }
  // An upload that has not succeeded holds its last byte back.
  const most = call.request.body.length - 1;
  const further = told.findLast((other) =>
    Math.min(offsetOf(other), most) > offsetOf(call)
  );
  return ["an upload's offset went back", further];
}

/** Whether the manual lets the transfer end between `receipt` and `call`. */
function mayBeGone(world, transfer, receipt, call) {
  const { plan } = world;
  const [from, to] = [receipt.arrivedAt, call.repliedAt];
  const meanwhile = transfer.filter(({ arrivedAt, repliedAt }) =>
    arrivedAt < to && !(repliedAt < from)
  );
  const run = world.runs.findLast((run) =>
    transfer.includes(run.call) && run.startedAt < to && run.status !== 503
  );
  const isUpload = !call.query.splitKey;
  // An answer that a client has read may give way at once. For a `resumeKey`,
  // the promise Once says whether a client had.
  const mayGiveWay = to - from >= QUIET_MS ||
    transfer.some((other) => other.arrivedAt < to && wasFull(other)) ||
    (run && !isUpload);
  return wasLost(world, from, to) ||
    to - from >= shortestIdleMs(plan) ||
    isPastLifetime(world, transfer[0].arrivedAt, to) ||
    meanwhile.some((other) =>
      releases(other, receipt) || other.reply?.status === 413
    ) ||
    (plan.isTight && mayGiveWay) ||
    hasFailureEnded(world, call, to);
}

/** A release that names an answer must spare what came after it was sent. */
function releases(call, receipt) {
  const id = Number(call.query.responseId ?? -1);
  return isRelease(call) &&
    (id < 0 || call.sentAt > receipt.arrivedAt ||
      envelopeOf(receipt).id === id);
}
