// Another site, and a visitor's browser that shows its pages. The site writes
// every URL. Its server can send any header but has no cookie, while the
// browser adds the visitor's cookie and sends only what needs no preflight.
import { text } from "../../support/bytes.js";
import { drawBytes } from "../bodies.js";
import { drawHandler } from "../jobs.js";
import { exchange } from "../network.js";
import { originOf, recordRequest } from "./request.js";

export const VISITOR_COOKIE = "session=0.visitor";

const HTML = "text/html,application/xhtml+xml,*/*;q=0.8";
/** How a page can make the browser call us, and how Chromium marks each. */
const LURES = [
  { method: "GET", mode: "navigate", dest: "document", accept: HTML },
  { method: "GET", mode: "navigate", dest: "iframe", accept: HTML },
  { method: "GET", mode: "no-cors", dest: "image", accept: "image/*,*/*" },
  { method: "GET", mode: "no-cors", dest: "empty", accept: "*/*" },
  { method: "GET", mode: "cors", dest: "empty", accept: "*/*" },
  { method: "POST", mode: "navigate", dest: "document", accept: HTML },
  { method: "POST", mode: "no-cors", dest: "empty", accept: "*/*" },
  { method: "POST", mode: "cors", dest: "empty", accept: "*/*" },
];

/** Plays one transfer, each of whose calls the server or the browser makes. */
export async function playOtherSite(world) {
  const { random, plan } = world;
  const job = {
    client: "other site",
    handler: drawHandler(random, plan, { needsText: true }),
  };
  const request = recordRequest(world, job);
  const wrapper = random.pick(0, 1);
  const forged = drawForgedHead(random, plan);
  const call = (message) =>
    exchange(world, { ...message, request, wrapper }).catch(() => {});
  const site = {
    random,
    url: `${originOf(plan)}/account`,
    forged,
    drawBody: () => drawBytes(random, random.pick(0, 0, 30), true),
    fromServer: (url, { method, headers, body } = {}) =>
      call({
        url,
        method: method ?? "GET",
        headers: { ...forged.headers, ...headers },
        body,
        isFromSite: true,
      }),
    /** The site never sees the reply to this. */
    async fromBrowser(url, body) {
      const lure = random.pick(...LURES);
      const headers = browserHeaders(random, plan, lure);
      await call({ url, method: lure.method, headers, body, isLured: true });
    },
  };
  await world.sleep(random.between(0, plan.faults.stormMs));
  await random.pick(playSplit, playSplit, playUpload)(site);
  request.endedAt = world.moment();
}

function drawForgedHead(random, plan) {
  const headers = [
    ["x-requested-with", "XMLHttpRequest"],
    ["content-type", "application/json"],
    ["origin", originOf(plan)],
    ["sec-fetch-site", "same-origin"],
    ["sec-fetch-mode", "cors"],
  ];
  return {
    method: random.pick("GET", "POST", "POST", "DELETE"),
    headers: Object.fromEntries(random.some(headers, random.pick(0, 0.5, 1))),
  };
}

function browserHeaders(random, plan, { method, mode, dest, accept }) {
  const origin = originOf(plan, "other.test");
  // A page may withhold its address, which also blanks the origin of a form.
  const isHidden = random.chance(0.5);
  return {
    cookie: VISITOR_COOKIE,
    accept,
    ...!isHidden && { referer: `${origin}/` },
    ...method === "POST" && { "content-type": "text/plain" },
    ...(method === "POST" || mode === "cors") &&
      { origin: isHidden && mode !== "cors" ? "null" : origin },
    ...plan.isHttps && {
      "sec-fetch-mode": mode,
      "sec-fetch-site": "cross-site",
      "sec-fetch-dest": dest,
    },
  };
}

async function playSplit(site) {
  const { random, forged } = site;
  const prefix = random.pick("", "", "keep.", "resume.", undefined);
  const key = prefix === undefined
    ? ""
    : `&splitKey=${prefix}${random.hex(20)}`;
  const urlOf = (query) => `${site.url}?${query}${key}`;
  const ask = (question) =>
    site.fromServer(
      urlOf(`getResponse=true&responseId=-1&splitAsk=${question}`),
    );
  const isOpen = key !== "" && random.chance(0.4);
  const count = random.between(1, 3);
  let id;
  const learn = (reply) => {
    id = /"id":(\d+)/.exec(text(reply?.bytes))?.[1] ?? id;
  };
  const send = async (query, body) => {
    if (random.chance(0.5)) return await site.fromBrowser(urlOf(query), body);
    learn(await site.fromServer(urlOf(query), { method: forged.method, body }));
  };
  const queryOf = (index) =>
    `packet=${index}&maxPackets=${isOpen ? "open" : count}` +
    (id === undefined ? "" : `&requestId=${id}`);

  for (let index = 0; index < count; index++) {
    await send(queryOf(index), site.drawBody());
    if (key && id === undefined && random.chance(0.7)) {
      learn(await ask("resume"));
    }
  }
  // A second try runs a request that `rerunOn` has kept.
  for (let tries = random.between(isOpen ? 1 : 0, 2); tries > 0; tries--) {
    const closing = `requestId=${id ?? 0}&packet=${count}&maxPackets=end`;
    await send(isOpen ? closing : queryOf(count - 1));
  }
  // Without a key it could only guess an id, as the manual warns that it may.
  if (!key) return;
  await ask("status");
  await site.fromServer(urlOf(queryOf(0)), { method: forged.method });
}

async function playUpload(site) {
  const { random } = site;
  const body = site.drawBody();
  const isTus = random.chance(0.7);
  const version = isTus
    ? { "tus-resumable": "1.0.0" }
    : { "upload-draft-interop-version": "6" };
  const created = await site.fromServer(site.url, {
    method: isTus ? "POST" : random.pick("POST", "DELETE"),
    headers: {
      ...version,
      "upload-length": body.length,
      ...!isTus && { "upload-complete": "?0" },
    },
  });
  const location = created?.headers.get("location");
  if (!location) return;
  const url = new URL(location, site.url).href;
  const headers = {
    ...version,
    "upload-offset": 0,
    "content-type": `application/${
      isTus ? "offset+octet-stream" : "partial-upload"
    }`,
    ...!isTus && { "upload-complete": random.pick("?0", "?1") },
  };
  await site.fromServer(url, { method: "PATCH", headers, body });
  await site.fromBrowser(url);
  await site.fromServer(url);
  await site.fromServer(url, { method: "HEAD", headers: version });
}
