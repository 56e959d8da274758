// Plays a job: makes its requests with the job's client, and writes them down.
import { runIdIn } from "../bodies.js";
import { exchange, toMap } from "../network.js";
import { credentialsOf } from "../server/access.js";
import { sendPlain } from "./plain.js";
import { sendSplit } from "./split.js";
import { sendTus } from "./tus.js";

/**
 * Each gets `{ world, source, request, planned, url, headers, signal, call }`,
 * where `call(message, signal)` makes one call. It gives the answer as
 * `{ status, headers, bytes }`, or throws.
 */
const CLIENTS = { split: sendSplit, tus: sendTus, plain: sendPlain };

export const originOf = ({ isHttps }, host = "app.test") =>
  `${isHttps ? "https" : "http"}://${host}`;

/** Adds a request to the history. Its head names it in `x-request`. */
export function recordRequest(world, job, body) {
  const request = {
    id: world.requests.length,
    job,
    body,
    startedAt: world.moment(),
  };
  world.requests.push(request);
  return request;
}

/** Makes the job's tries until one has the handler's answer. */
export async function playJob(world, source, job) {
  await world.sleep(job.startMs);
  job.callCount = 0;
  const twin = job.twin && playTry(world, source, job, job.twin);
  for (const planned of job.tries) {
    const { answer } = await playTry(world, source, job, planned);
    if (answer && answer.status !== 503) break;
  }
  await twin;
}

async function playTry(world, source, job, planned) {
  const { body, pauseMs, abort } = planned;
  if (pauseMs > 0) {
    await world.sleep(world.plan.isRealTime ? pauseMs % 45_000 : pauseMs);
  }
  const request = recordRequest(world, job, body);
  const controller = new AbortController();
  let calls = 0;
  const call = (message, signal) => {
    if (++calls === abort?.atCall) {
      world.sleep(abort.afterMs).then(() => {
        if (request.endedAt) return;
        request.abortedAt = world.moment();
        world.note(() => `request ${request.id} is aborted`);
        controller.abort(Object.assign(new Error("Aborted"), abort));
      });
    }
    return exchange(world, address(world, request, message), signal);
  };
  world.note(() =>
    `request ${request.id} starts: ${body.length} bytes of ` +
    `${job.isText ? "text" : "binary"} as ${job.type} by ${job.client} ` +
    `(${job.sender}) ${JSON.stringify(job.options)}`
  );
  try {
    request.answer = await CLIENTS[job.client]({
      world,
      source,
      request,
      planned,
      url: originOf(world.plan) + job.path,
      headers: { "x-request": `${request.id}`, "x-label": job.label },
      signal: controller.signal,
      call,
    });
  } catch (error) {
    request.error = error;
  }
  request.endedAt = world.moment();
  world.note(() => {
    const { id, answer, error } = request;
    return `request ${id} ends: ` +
      (answer ? `${answer.status} of run ${runIdIn(answer)}` : error.message);
  });
  return request;
}

/** Adds what lies outside the client: credentials, a browser, and a router. */
function address(world, request, message) {
  const { job } = request;
  const count = ++job.callCount;
  const after = (change, before) =>
    count >= change?.atCall ? change.to : before;
  const headers = toMap(message.headers);
  const added = {
    ...credentialsOf(job.sender, job.user, after(job.tokenChange, "first")),
    ...marksOf(world.plan, job.sender, message.method),
  };
  for (const [name, value] of Object.entries(added)) headers.set(name, value);
  const wrapper = after(job.wrapperChange, job.wrapper);
  return { ...message, request, headers, wrapper };
}

/** What Chromium adds to a `fetch` by our page, or by one that CORS lets in. */
function marksOf(plan, sender, method) {
  if (sender === "program") return {};
  const isOwn = sender === "own page";
  const origin = originOf(plan, isOwn ? undefined : "partner.test");
  return {
    accept: "*/*",
    referer: `${origin}/`,
    ...(!isOwn || (method !== "GET" && method !== "HEAD")) && { origin },
    ...plan.isHttps && {
      "sec-fetch-mode": "cors",
      "sec-fetch-site": isOwn ? "same-origin" : "cross-site",
      "sec-fetch-dest": "empty",
    },
  };
}
