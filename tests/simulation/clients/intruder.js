// A caller who sees the calls of others, and makes them again as itself.
import { exchange, toMap } from "../network.js";
import { credentialsOf } from "../server/access.js";
import { recordRequest } from "./request.js";

/** What it may ask about a key that it has seen. */
const QUESTIONS = [
  "splitAsk=status",
  "splitAsk=resume",
  "splitAsk=list",
  "release=true",
];

/**
 * Where `owner` is set, the intruder is another user and knows whole URLs.
 * Elsewhere the key is all that protects a transfer, so it knows all but that.
 */
export async function playIntruder(world, jobs) {
  const { random, plan } = world;
  const user = random.between(0, 2);
  const state = random.pick("first", "first", "refused");
  const request = recordRequest(world, { client: "intruder", handler: [] });
  const targets = () =>
    world.calls.filter(({ request: { job }, query }) =>
      job.tries && (plan.owners ? job.user !== user : query.splitKey)
    );

  async function intrude(target) {
    const message = target && imitate(random, target);
    if (!message) return;
    const headers = toMap(message.headers);
    for (const name of ["cookie", "x-csrf-token"]) headers.delete(name);
    const { authorization } = credentialsOf("program", user, state);
    headers.set("authorization", authorization);
    const url = plan.owners
      ? message.url
      : message.url.replace(/(splitKey=[^&]*)[^&]{4}/, "$1~~~~");
    const { wrapper } = target;
    await exchange(world, { ...message, request, url, headers, wrapper })
      .catch(() => {});
  }

  for (let turns = random.between(1, 6); turns > 0; turns--) {
    await world.sleep(random.pick(10, 100, 1000, 5000));
    await intrude(random.pick(...targets()));
  }
  // What an ended transfer leaves behind must be as private as it was itself.
  await Promise.race([Promise.all(jobs), world.sleep(30_000)]);
  const lastCalls = new Map(targets().map((call) => [call.request.job, call]));
  for (const target of lastCalls.values()) await intrude(target);
  request.endedAt = world.moment();
}

/** A call about the same transfer as `target`. None opens one of its own. */
function imitate(random, { url, method, headers, body, query }) {
  const again = { url, method, headers, body: body?.map(() => 33) };
  if (query.resumableUpload) {
    const bodiless = { "tus-resumable": "1.0.0" };
    return random.pick(
      again,
      { url, method: "GET" },
      { url, method: "HEAD", headers: bodiless },
      { url, method: "DELETE", headers: bodiless },
    );
  }
  if (query.splitKey && random.chance(0.6)) {
    const question = random.pick(...QUESTIONS);
    return {
      url: `${url.split("?")[0]}?getResponse=true&responseId=-1&${question}` +
        `&splitKey=${query.splitKey}`,
      method: "GET",
    };
  }
  // Its own plain transfers share its ids, so it leaves sequential ones alone.
  const isOwnId = !query.splitKey && (query.requestId ?? query.responseId) < 99;
  if ((query.requestId || query.getResponse) && !isOwnId) return again;
}
