// Another site gains nothing by a transfer, and the site's own pages lose nothing.
import { assert, assertEquals, assertMatch } from "@std/assert";
import { MemoryStore, splitFetch } from "../../mod.ts";
import { BucketStore } from "../../src/stores/bucket/mod.ts";
import { MemoryBodies } from "../support/bucket.js";
import { casesOf } from "../support/cases.js";
import { callerWith, startRun } from "../support/redis.js";
import { KEY } from "../support/split.js";
import {
  CREDENTIALS,
  LURES,
  OTHER_SITE,
  SITE,
  twoSites,
} from "../support/two_sites.js";

const KEYS = [KEY, `keep.${KEY}`, `resume.${KEY}`];
const ASIDE = "getResponse=true&responseId=-1";
const TUS = { "tus-resumable": "1.0.0" };
const PATCH = { ...TUS, "content-type": "application/offset+octet-stream" };
/** What the other site's server claims, and no browser would send for it. */
const FORGED = {
  origin: SITE,
  "sec-fetch-site": "same-origin",
  "content-type": "application/json",
  "x-requested-with": "FORGED",
  cookie: "theme=dark",
};

function* everyLure() {
  for (const [name, [method, marks]] of Object.entries(LURES)) {
    for (const credentials of CREDENTIALS) {
      yield { name, method, headers: { ...marks, ...credentials } };
    }
  }
  yield {
    name: "a link to which a service worker adds a token",
    method: "GET",
    headers: {
      "sec-fetch-mode": "same-origin",
      "sec-fetch-site": "same-origin",
      authorization: "Bearer SECRET",
    },
  };
}

/** Gives every lure in the full run, and every fifth in the short one. */
const manyLures = () =>
  [...everyLure()].filter((_, at) => at % 5 >= 5 - casesOf(5));

/** Gives all that the other site's server can learn with `key` and some guesses. */
async function pry(site, key, ids = [0, 1]) {
  const queries = [
    `${ASIDE}&splitAsk=status`,
    `${ASIDE}&splitAsk=resume`,
    `${ASIDE}&splitAsk=list`,
    "packet=0&maxPackets=1",
    "packet=0&maxPackets=2",
    "packet=0&maxPackets=open",
    ...ids.flatMap((id) => [
      `getResponse=true&responseId=${id}&packet=1`,
      `getResponse=true&responseId=${id}&packet=0&splitRun=9`,
      `requestId=${id}&packet=1`,
      `requestId=${id}&packet=1&maxPackets=end`,
    ]),
  ];
  let learnt = "";
  for (const query of queries) {
    for (const headers of [{}, FORGED]) {
      const keyed = key ? `${query}&splitKey=${key}` : query;
      learnt += (await site.call(keyed, "POST", headers)).text;
    }
  }
  return learnt;
}

/** Fails if the handler saw the visitor's credentials in a request that is not the lure. */
function assertNothingLent({ seen }, lure) {
  for (const { method, url, headers } of seen) {
    const { "content-length": _, ...others } = headers;
    if (!JSON.stringify(others).includes("SECRET")) continue;
    assertEquals(
      [method, new URL(url).origin, others],
      [lure.method, SITE, lure.headers],
      lure.name,
    );
  }
}

// A body would give the call a type.
const follow = (site, { method, headers }, query) =>
  site.call(query, method, headers, null);

Deno.test("no other site reads an answer that its visitor's credentials earned", async () => {
  const optionSets = [
    {},
    { ids: "sequential" },
    { owner: () => "one address" },
    { owner: ({ headers }) => headers.get("x-api-key") ?? "" },
    // Bun knows an address only for the Request that it has made.
    { owner: (request) => request.connection.address },
  ];
  let lent = 0;
  for (const lure of manyLures()) {
    for (const options of optionSets) {
      for (const key of [undefined, ...KEYS]) {
        const site = twoSites(options);
        const query = `maxPackets=1${key ? `&splitKey=${key}` : ""}`;
        await follow(site, lure, query);
        lent += site.seen.length;
        assert(!(await pry(site, key)).includes("SECRET"), lure.name);
      }
    }
  }
  assert(lent > 0);
});

Deno.test("a link, an image or a form that is marked as one runs nothing", async () => {
  for (const lure of everyLure()) {
    if (!/navigate|no-cors/.test(lure.headers["sec-fetch-mode"])) continue;
    const store = new MemoryStore();
    const site = twoSites({ store });
    const { code } = await follow(site, lure, `maxPackets=1&splitKey=${KEY}`);
    assertEquals([code, site.seen, (await store.usage()).bytes], [403, [], 0]);
  }
});

Deno.test("a visitor's call finishes no request but its own", async () => {
  const ways = [
    ["maxPackets=2", "packet=1"],
    ["maxPackets=open", "packet=1&maxPackets=end"],
  ];
  for (const lure of manyLures()) {
    for (const method of ["DELETE", "POST", "GET"]) {
      for (const [opening, closing] of ways) {
        for (const key of KEYS) {
          const site = twoSites();
          const url = `https://forged.test/account?${opening}&splitKey=${key}`;
          const opened = await site.fetch(url, { method, headers: FORGED });
          const { id } = await opened.json();
          await follow(
            site,
            lure,
            `requestId=${id}&${closing}&splitKey=${key}`,
          );
          assert(!(await pry(site, key, [id])).includes("SECRET"), lure.name);
          assertNothingLent(site, lure);
        }
      }
    }
  }
});

Deno.test("a request that a visitor's call has opened lends nothing to the call that finishes it", async () => {
  for (const lure of everyLure()) {
    for (const headers of [{}, FORGED, { authorization: "Bearer other" }]) {
      const site = twoSites();
      const opening = `maxPackets=2&splitKey=${KEY}`;
      await follow(site, lure, opening);
      const { text } = await site.call(
        `${opening}&packet=1`,
        lure.method,
        headers,
      );
      assert(!(text + JSON.stringify(site.seen)).includes("SECRET"), lure.name);
    }
  }
});

Deno.test("a bucket's answer is not found by its request's id", async () => {
  const site = twoSites({
    store: new BucketStore({ bodies: new MemoryBodies() }),
  });
  const { id } = await site.call("maxPackets=2");
  const own = await site.call(
    `requestId=${id}&packet=1`,
    "GET",
    CREDENTIALS[0],
  );
  assertMatch(own.packet, /SECRET/);
  assert(!(await pry(site, undefined, [own.id])).includes("SECRET"));
});

Deno.test("a client without a key reads on by id after its cookie is renewed", async () => {
  const stores = [
    new MemoryStore(),
    new BucketStore({ bodies: new MemoryBodies() }),
  ];
  for (const store of stores) {
    for (const [method, marks] of [["GET", {}], LURES["a sibling's POST"]]) {
      const site = twoSites({ store });
      const call = (query, cookie) =>
        site.call(query, method, { ...marks, cookie });
      const { id } = await call("maxPackets=2", "session=1");
      const first = await call(`requestId=${id}&packet=1`, "session=1");
      const next = `getResponse=true&responseId=${first.id}&packet=1`;
      assertMatch((await call(next, "session=2")).packet, /^session=1,/);
    }
  }
});

Deno.test("a page that CORS lets in gets round no preflight of another method or header", async () => {
  const headers = { ...CREDENTIALS[0], origin: OTHER_SITE, "x-allowed": "1" };
  const lure = { name: "a PUT", method: "PUT", headers };
  for (const [method, runs] of [["DELETE", 0], ["PUT", 1]]) {
    const site = twoSites();
    const { id } = await site.call("maxPackets=2", method, FORGED);
    await follow(site, lure, `requestId=${id}&packet=1`);
    assertEquals(site.seen.length, runs);
    assertNothingLent(site, lure);
  }
});

/** Leaves an upload of the other site's server whole, and kept for another run. */
async function keptUpload(headers, method) {
  const site = twoSites({
    rerunOn: [503],
    answer: (run) => run === 1 ? new Response(null, { status: 503 }) : null,
  });
  const created = await site.fetch("", { method, headers, body: "a" });
  return { site, url: created.headers.get("location") };
}

Deno.test("a visitor's call runs no other site's upload", async () => {
  for (const lure of everyLure()) {
    const creation = { ...FORGED, ...PATCH, "upload-length": "1" };
    const { site, url } = await keptUpload(creation, "POST");
    await (await site.fetch(url, lure)).text();
    assertEquals(site.seen.length, 1, lure.name);
    assertEquals((await site.fetch(url)).status, 200);
  }
});

Deno.test("a page that CORS lets in finishes an upload only as one that it could have created", async () => {
  const headers = {
    ...CREDENTIALS[0],
    origin: OTHER_SITE,
    "content-type": "application/partial-upload",
    "upload-offset": "1",
    "upload-complete": "?1",
  };
  for (const [method, status] of [["DELETE", 403], ["POST", 200]]) {
    const creation = { ...FORGED, "upload-complete": "?1" };
    const { site, url } = await keptUpload(creation, method);
    const reply = await site.fetch(url, { method: "PATCH", headers });
    assertEquals(reply.status, status);
    assertNothingLent(site, {
      method: "POST",
      headers: {
        ...CREDENTIALS[0],
        origin: OTHER_SITE,
        "content-type": "application/json",
      },
    });
  }
});

Deno.test("a link to an upload's answer sets no cookie and runs no script", async () => {
  const headers = {
    "set-cookie": "session=other",
    "content-type": "text/html",
  };
  const site = twoSites({
    answer: () => new Response("<script>", { headers }),
  });
  const created = await site.fetch("", {
    method: "POST",
    headers: { ...TUS, "upload-length": "0" },
  });
  assertEquals(created.headers.get("set-cookie"), "session=other");
  const shown = await site.fetch(created.headers.get("location"));
  assertEquals(
    ["set-cookie", "content-security-policy"].map((name) =>
      shown.headers.get(name)
    ).concat(await shown.text()),
    [null, "sandbox", "<script>"],
  );
});

const PAGES = {
  "a program": {},
  "the site's page": { origin: SITE, "sec-fetch-site": "same-origin" },
  "the site's page over HTTP": { origin: SITE },
  "a page that CORS lets in": {
    origin: OTHER_SITE,
    "sec-fetch-site": "cross-site",
  },
};

/** A `fetch` whose cookie and CSRF header are new in each call. */
function renewing(site, marks, losesReply = () => false) {
  let calls = 0;
  return async (url, init) => {
    const headers = new Headers(init.headers);
    const session = { cookie: `user=ann; s=${++calls}`, "x-guard": calls };
    for (const pair of Object.entries({ ...marks, ...session })) {
      headers.set(...pair);
    }
    const reply = await site.fetch(url, { ...init, headers });
    if (losesReply()) throw new TypeError("The reply was lost");
    return reply;
  };
}

function assertRenewed({ seen }, name) {
  const [{ headers, url, body }] = seen;
  assertEquals(
    [seen.length, headers.cookie, url, body],
    [1, `user=ann; s=${headers["x-guard"]}`, `${SITE}/account?a=1`, "abcdef"],
    name,
  );
  assert(headers["x-guard"] > 1, name);
}

Deno.test("a cookie may be renewed in every call, and brings its CSRF header", async () => {
  for (const [name, marks] of Object.entries(PAGES)) {
    for (const resumeKey of [undefined, "key"]) {
      const site = twoSites();
      const response = await splitFetch(`${SITE}/account?a=1`, {
        method: "POST",
        body: "abcdef",
        packetSize: 2,
        resumeKey,
        fetch: renewing(site, marks),
      });
      assertMatch(await response.text(), /^(user=ann; s=\d+,){9}$/);
      assertRenewed(site, name);
    }
    const site = twoSites();
    const fetch = renewing(site, marks);
    const created = await fetch("?a=1", {
      method: "POST",
      headers: { ...TUS, "upload-length": "6", "upload-metadata": "type YS9i" },
    });
    await fetch(created.headers.get("location"), {
      method: "PATCH",
      headers: { ...PATCH, "upload-offset": "0" },
      body: "abcdef",
    });
    assertRenewed(site, name);
    assertEquals(site.seen[0].headers["content-type"], "a/b");
  }
});

Deno.test("a lost answer is found with a new cookie, unless the call might be another site's", async () => {
  const owner = ({ headers }) => /user=(\w+)/.exec(headers.get("cookie"))[1];
  const foreign = PAGES["a page that CORS lets in"];
  const cases = [
    [PAGES["a program"], "text/plain", {}, /^user=ann/],
    [PAGES["the site's page"], "text/plain", {}, /^user=ann/],
    [foreign, "application/json", {}, /^user=ann/],
    [foreign, "text/plain", { owner }, /^user=ann/],
    [foreign, "text/plain", {}, /other cookies .* option owner/],
  ];
  for (const [marks, type, options, expected] of cases) {
    const site = twoSites(options);
    let losses = 1;
    const text = await splitFetch(`${SITE}/account`, {
      method: "POST",
      headers: { "content-type": type },
      body: "abcdef",
      fetch: renewing(site, marks, () => losses-- > 0),
    }).then((response) => response.text(), String);
    assertMatch(text, expected);
    assertEquals(site.seen.length, 1);
  }
});

Deno.test("a server may pass a form's headers on with splitFetch", async () => {
  const site = twoSites();
  const [method, headers] = LURES["a form"];
  const init = { method, headers, body: "a", fetch: site.fetch };
  const response = await splitFetch(`${SITE}/account`, init);
  await response.text();
  assertEquals([response.status, site.seen.length], [200, 1]);
});

Deno.test("a stored answer stays bound to its cookie in every later version", async () => {
  const store = new MemoryStore();
  const caller = callerWith(KEY, { path: "/account" });
  const transfer = await startRun(store, caller);
  await store.append(caller, transfer, [new Uint8Array([97])]);
  const summary =
    '{"httpStatus":200,"headers":[],"binary":false,"binding":{"credentials":"8cJZhPXMGR03RDrgxYmOf3Ja","isIdSecret":true}}';
  await store.finish(caller, transfer, { summary, failed: false });
  const ask = (cookie) =>
    twoSites({ store })
      .call(`${ASIDE}&splitAsk=status&splitKey=${KEY}`, "GET", { cookie });
  assertEquals([(await ask("s=1")).packet, (await ask("s=2")).code], [
    "a",
    400,
  ]);
});

Deno.test("the answer to a GET is read while its cookies change", async () => {
  const marks = { "sec-fetch-site": "same-origin" };
  for (const ids of ["random", "sequential"]) {
    for (const resumeKey of [undefined, "key"]) {
      for (const losesAnswer of [false, true]) {
        const site = twoSites({ ids });
        let losses = Number(losesAnswer);
        const loses = () => site.seen.length > 0 && losses-- > 0;
        const fetch = renewing(site, marks, loses);
        const response = await splitFetch(`${SITE}/account`, {
          resumeKey,
          fetch,
        });
        assertMatch(await response.text(), /^(user=ann; s=\d+,){9}$/);
        assertEquals(Object.keys(site.seen[0].headers), [
          "cookie",
          "sec-fetch-site",
          "x-guard",
        ]);
      }
    }
  }
  // Other clients lack our header, but name the answer by its id.
  for (
    const [ids, key] of [["random", ""], ["sequential", `&splitKey=${KEY}`]]
  ) {
    const site = twoSites({ ids });
    const { id } = await site.call(`maxPackets=1${key}`, "GET", CREDENTIALS[0]);
    const query = `getResponse=true&responseId=${id}&packet=1${key}`;
    assertEquals((await site.call(query)).code, 200);
  }
});
