// No caller reads or changes another's transfer. Another site gains nothing
// that it would not have without us. What an intruder changes shows as a breach
// of Exact, Once or Kept, since its calls excuse nothing there.
import { runIdIn } from "../bodies.js";
import { VISITOR_COOKIE } from "../clients/other_site.js";
import { envelopeOf } from "./history.js";

/** The wrapper describes the body anew, and any page may choose these. */
const FREE_HEADERS = ["content-length", "accept", "referer"];

const isVisitors = (run) => run?.seen.headers.get("cookie") === VISITOR_COOKIE;

export function* privacy(world) {
  const over = world.plan.isHttps ? "HTTPS" : "plain HTTP";
  for (const call of world.calls) {
    if (!call.reply) continue;
    const detail = `call ${call.id}`;
    if (call.request.job.client === "intruder" && hasLearnt(call)) {
      const what = call.query.resumableUpload ? "upload" : "transfer";
      yield [`a caller reached another's ${what}`, detail];
    }
    if (call.isFromSite && isVisitors(world.runs[runIdIn(call.reply)])) {
      yield [`another site read the visitor's answer (${over})`, detail];
    }
  }
  for (const run of world.runs.filter(isVisitors)) {
    const couldSend = world.calls.some((call) =>
      call.isLured && call.arrivedAt < run.startedAt && hasHead(call, run.seen)
    );
    if (couldSend) continue;
    const what = run.call.query.resumableUpload ? "upload" : "split";
    yield [
      `the visitor's cookie joined a head that its browser did not send ` +
      `(${what}, ${over})`,
      `run ${run.id}`,
    ];
  }
}

/** An intruder opens nothing, so any transfer that it finds is another's. */
function hasLearnt(call) {
  const { reply, query } = call;
  if (runIdIn(reply) !== undefined) return true;
  if (query.resumableUpload) return reply.status < 400 || reply.status === 410;
  const { status = "raw" } = envelopeOf(call);
  return !["error", "unknown", "released"].includes(status);
}

/**
 * Whether the handler saw the method and headers of this call of the browser.
 * The body needs no check: a page may POST any, and a GET has none.
 */
function hasHead(call, seen) {
  const describe = ({ method, headers }) =>
    JSON.stringify([
      method,
      [...headers].filter(([name]) => !FREE_HEADERS.includes(name)).sort(),
    ]);
  return describe(call) === describe(seen);
}
