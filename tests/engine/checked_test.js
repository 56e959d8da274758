// No handler sees a head that its own `beforeUpload` would refuse.
import { assertEquals } from "@std/assert";
import { MemoryStore, splitFetch } from "../../mod.ts";
import { BucketStore } from "../../src/stores/bucket/mod.ts";
import { MemoryBodies } from "../support/bucket.js";
import { client, TUS as TUS_CLIENT } from "../support/resumable.js";
import { counting, KEY } from "../support/split.js";
import { SITE, twoSites } from "../support/two_sites.js";

const TUS = { "tus-resumable": "1.0.0" };
const refuse = () => new Response("No", { status: 401 });
const unlessGood = ({ headers }) =>
  /refused/.test([...headers]) ? refuse() : undefined;

const splitWay = (opening, closing) => async (first, last, opener, closer) => {
  const { id } = await opener.call(opening, "POST", first);
  const reply = await closer.call(`requestId=${id}&${closing}`, "POST", last);
  return reply.packet === "No" ? 401 : reply.code;
};

/** Each way to open a request with one call, and finish it with another. */
const WAYS = {
  plain: splitWay("maxPackets=2", "packet=1"),
  counted: splitWay(`maxPackets=2&splitKey=${KEY}`, `packet=1&splitKey=${KEY}`),
  open: splitWay(
    `maxPackets=open&splitKey=${KEY}`,
    `packet=1&maxPackets=end&splitKey=${KEY}`,
  ),
  async tus(first, last, opener, closer) {
    const created = await opener.fetch("", {
      method: "POST",
      headers: { ...TUS, ...first, "upload-length": "1" },
    });
    const reply = await closer.fetch(created.headers.get("location"), {
      method: "PATCH",
      headers: {
        ...TUS,
        ...last,
        "content-type": "application/offset+octet-stream",
        "upload-offset": "0",
      },
      body: "a",
    });
    return reply.ok ? 200 : reply.status;
  },
};

Deno.test("credentials that are renewed are checked anew", async () => {
  const renewals = [
    [
      { authorization: "Bearer good" },
      { authorization: "Bearer refused" },
      401,
    ],
    [{ authorization: "Bearer good" }, { authorization: "Bearer new" }, 200],
    [{}, { cookie: "refused" }, 401],
    [{ cookie: "1" }, { cookie: "2", "x-csrf": "refused" }, 401],
  ];
  for (const [name, send] of Object.entries(WAYS)) {
    for (const [first, last, status] of renewals) {
      const site = twoSites({ beforeUpload: unlessGood });
      assertEquals(await send(first, last, site, site), status, name);
      assertEquals(site.seen.length, status === 200 ? 1 : 0, name);
    }
  }
});

Deno.test("one wrapper's approval does not count for another on its store", async () => {
  for (const [name, send] of Object.entries(WAYS)) {
    const store = new MemoryStore();
    const lenient = twoSites({ store, beforeUpload() {} });
    const strict = twoSites({ store, beforeUpload: refuse });
    assertEquals(await send({}, {}, lenient, strict), 401, name);
    assertEquals(strict.seen, [], name);
  }
});

Deno.test("a caller who is refused stores nothing, not even by a release", async () => {
  const bodies = new MemoryBodies();
  const site = twoSites({
    store: new BucketStore({ bodies }),
    beforeUpload: unlessGood,
  });
  const aside = "getResponse=true&responseId=-1";
  for (
    const query of [
      "release=true",
      `${aside}&splitAsk=resume`,
      `${aside}&splitAsk=status`,
      "maxPackets=1",
      "requestId=1&packet=1",
      "requestId=1&packet=1&maxPackets=end",
    ]
  ) {
    const headers = { authorization: "refused" };
    await site.call(`${query}&splitKey=resume.${KEY}`, "GET", headers);
    assertEquals([...bodies.objects.keys()], [], query);
  }
  await site.call(`release=true&splitKey=${KEY}`);
  const { message } = await site.call(`maxPackets=1&splitKey=${KEY}`);
  assertEquals([message, site.seen], ["Request index invalid", []]);
});

Deno.test("a hook that fails at the end costs no upload", async () => {
  const cases = Object.entries(WAYS).flatMap((way) =>
    [500, 429, 503].map((status) => [...way, status])
  );
  for (const [name, send, status] of cases) {
    const store = new MemoryStore();
    let failures = 1;
    const restarted = twoSites({
      store,
      beforeUpload() {
        if (failures-- <= 0) return;
        if (status === 500) throw new Error("The database is down");
        return new Response("Later", { status });
      },
      onError() {},
    });
    const statuses = [];
    const twice = (method) => async (...args) => {
      const { code, status } = await restarted[method](...args);
      statuses.push(code ?? status);
      return await restarted[method](...args);
    };
    const opener = twoSites({ store, beforeUpload() {} });
    await send({}, {}, opener, { call: twice("call"), fetch: twice("fetch") });
    assertEquals(statuses, [name === "tus" ? status : 503], name);
    assertEquals(restarted.seen.length, 1, name);
  }
});

Deno.test("a token that has expired by the end costs no resumable request", async () => {
  const site = twoSites({ beforeUpload: unlessGood });
  const [good, bad] = ["good", "refused"].map((authorization) => ({
    authorization,
  }));
  const init = {
    method: "POST",
    body: "abcdef",
    packetSize: 2,
    resumeKey: "key",
  };
  const refused = await splitFetch(SITE, {
    ...init,
    fetch: (url, init) =>
      site.fetch(url, { ...init, headers: /=end/.test(url) ? bad : good }),
  });
  assertEquals([refused.status, await refused.text()], [401, "No"]);
  const fetch = counting(site.fetch);
  await (await splitFetch(SITE, { ...init, headers: good, fetch })).bytes();
  assertEquals([site.seen[0].body, fetch.sentBytes()], ["abcdef", 0]);

  const upload = await client(TUS_CLIENT, SITE, site.fetch).start(2, good);
  assertEquals((await upload.finish(0, "ab", bad)).status, 401);
  assertEquals((await upload.head(good))["upload-offset"], "2");
  assertEquals(site.seen[1].body, "ab");
});
