// A user's server, for Node, Bun and workerd alike. The path picks the handler.
import {
  MemoryStore,
  splitFetch,
  withResumableUploads,
  withSplitRequests,
} from "@piecewise/http";
import { codedAnswer } from "./codings.js";

const store = new MemoryStore();
const options = { store, idleTimeoutMs: 3000, onError() {} };
let runs = 0;
let origin;

const echo = withSplitRequests(
  (request) => new Response(request.body),
  options,
);
const coded = withSplitRequests(
  (request) => codedAnswer(request, origin),
  { onError() {} },
);
const slow = withSplitRequests(async () => {
  runs++;
  await new Promise((done) => setTimeout(done, 1500));
  return new Response("done");
}, options);

const ROUTES = {
  "/echo": echo,
  "/small": withSplitRequests(() => new Response(), { maxRequestBytes: 1e6 }),
  "/files": withResumableUploads(
    (request) => new Response(request.body),
    options,
  ),
  "/coded": coded,
  "/slow": slow,
  "/slow-without-context": (request) => slow(request),
  "/state": async () => Response.json({ runs, ...await store.usage() }),
  "/origin": async (request) => new Response(origin = await request.text()),
  "/client": async (request) =>
    splitFetch(origin, { method: "POST", body: await request.arrayBuffer() }),
};

export default {
  fetch: (request, ...rest) =>
    ROUTES[new URL(request.url).pathname](request, ...rest),
};
