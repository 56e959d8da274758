// A site with a signed-in visitor, and the calls that another site can cause.
import {
  MemoryStore,
  withResumableUploads,
  withSplitRequests,
} from "../../mod.ts";

export const SITE = "https://bank.test";
export const OTHER_SITE = "https://other.test";

/** What a browser adds to a call without being asked. */
export const CREDENTIALS = [
  { cookie: "theme=dark; session=SECRET" },
  { authorization: "Basic SECRET" },
];

const marks = (mode, site) => ({
  "sec-fetch-mode": mode,
  "sec-fetch-site": site,
});
const form = { origin: OTHER_SITE, "content-type": "text/plain" };

/** The calls that a browser makes for a stranger with no preflight. */
export const LURES = {
  "a link": ["GET", marks("navigate", "cross-site")],
  "a link in a mail": ["GET", marks("navigate", "none")],
  "an image in a comment": ["GET", marks("no-cors", "same-origin")],
  "a link that a router follows": ["GET", marks("cors", "same-origin")],
  "a link over HTTP": ["GET", {}],
  "a fetch": ["GET", { ...marks("cors", "cross-site"), origin: OTHER_SITE }],
  "a form": ["POST", { ...marks("navigate", "cross-site"), ...form }],
  "a form over HTTP": ["POST", form],
  "a form with no origin": ["POST", { ...form, origin: "null" }],
  "a ping over HTTP": ["POST", { ...form, "content-type": "text/ping" }],
  "a sibling's POST": ["POST", { ...marks("cors", "same-site"), ...form }],
  "a POST with no type": ["POST", { origin: OTHER_SITE }],
};

/**
 * Both wrappers before a handler that notes each request in `seen`, and answers
 * with its credentials, in several packets. `answer` may replace that.
 */
export function twoSites({ answer, ...given } = {}) {
  const seen = [];
  const handler = async (request) => {
    const { method, url } = request;
    const headers = Object.fromEntries(request.headers);
    seen.push({ method, url, headers, body: await request.text() });
    return answer?.(seen.length) ??
      new Response(`${headers.cookie ?? headers.authorization},`.repeat(9));
  };
  const options = { store: new MemoryStore(), ...given };
  const serve = withSplitRequests(withResumableUploads(handler, options), {
    ...options,
    responsePacketSize: 40,
  });
  const fetch = async (url, { method, headers, body } = {}) => {
    const request = new Request(new URL(url, `${SITE}/account`), {
      method,
      headers,
      body: method === "GET" ? undefined : body,
    });
    return await serve(
      Object.assign(request, { connection: { address: "::1" } }),
    );
  };
  /** Makes a call, and gives its envelope, with the status as `code`. */
  const call = async (query, method = "GET", headers = {}, body = "") => {
    const reply = await fetch(`?${query}`, { method, headers, body });
    const text = await reply.text();
    return { code: reply.status, text, ...JSON.parse(text.split("\n")[0]) };
  };
  return { seen, fetch, call };
}
