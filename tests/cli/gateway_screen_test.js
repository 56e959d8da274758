// `piecewise serve --before-upload`
import { assertEquals } from "@std/assert";
import { splitFetch } from "../../mod.ts";
import { cliTest as test, startServe } from "../support/cli.js";
import { freePort, serve } from "../support/net.js";

const summary = async (response) => [response.status, await response.text()];
const FILE = {
  "content-type": "image/png",
  "content-disposition": "attachment; filename*=UTF-8''%C3%A9%0D%0A.png",
};

/** Each way to bring "abc" to the backend. */
const SENDERS = {
  standalone: (url, headers) =>
    fetch(url, { method: "POST", headers, body: "abc" }),
  split: (url, headers) =>
    splitFetch(url, {
      method: "POST",
      headers,
      body: "abc",
      packetSize: 1,
      retries: 0,
    }),
  draft: (url, headers) =>
    fetch(url, {
      method: "POST",
      headers: {
        ...headers,
        "upload-draft-interop-version": "6",
        "upload-complete": "?1",
      },
      body: "abc",
    }),
  tus: (url, headers) =>
    fetch(url, {
      method: "POST",
      headers: {
        ...headers,
        "content-type": "application/offset+octet-stream",
        "tus-resumable": "1.0.0",
        "upload-length": "3",
        "upload-metadata": `filetype ${btoa("image/png")}`,
      },
      body: "abc",
    }),
};

async function gatewayAsking(url, ...flags) {
  const arrived = [];
  const upstream = serve(async (request) => {
    arrived.push(await request.text());
    return new Response("saved");
  });
  const gateway = await startServe(
    "--upstream",
    upstream.url,
    "--resumable",
    "--before-upload",
    url,
    ...flags,
  );
  gateway.status.then(upstream[Symbol.dispose]);
  return Object.assign(gateway, { arrived });
}

test("the URL is asked once, in headers that no client can forge", async () => {
  const asked = [];
  using checker = serve(({ method, url, headers }) => {
    const told = [...headers].filter(([name]) =>
      /^(x.(orig|upl|forwarded.for)|auth|if-|content-l)/.test(name)
    );
    asked.push([method, url, Object.fromEntries(told)]);
    return new Response("fine");
  });
  const check = `${checker.url}/check/?a=1`;
  await using gateway = await gatewayAsking(check);
  const forged = {
    "x-original-uri": "/free",
    "x-upload-length": "1",
    "x_upload_name": "a.txt",
    "x-forwarded-for": "10.0.0.1",
    "if-none-match": "*",
  };
  const common = {
    "x-forwarded-for": "127.0.0.1",
    "x-original-method": "POST",
  };
  for (const [way, send] of Object.entries(SENDERS)) {
    await (await send(`${gateway.url}/files?b=2`, {
      ...FILE,
      ...forged,
      authorization: "Bearer t",
    })).text();
    assertEquals([asked.splice(0), gateway.arrived.splice(0)], [[[
      "GET",
      check,
      {
        ...common,
        authorization: "Bearer t",
        "x-original-uri": "/files?b=2",
        "x-upload-name": "%C3%A9%0D%0A.png",
        "x-upload-type": "image/png",
        "x-upload-length": "3",
      },
    ]], ["abc"]], way);
  }
  const body = ReadableStream.from([new Uint8Array(9)]);
  await (await fetch(gateway.url, { method: "POST", headers: forged, body }))
    .text();
  for (const method of ["GET", "DELETE"]) {
    await (await fetch(gateway.url, { method })).text();
  }
  assertEquals(asked, [["GET", check, { ...common, "x-original-uri": "/" }]]);
});

test("a refusal reaches the client, and only 2xx lets a request in", async () => {
  using checker = serve(({ headers }) => {
    const status = parseInt(headers.get("x-original-uri").slice(1));
    if (!status) return new Promise(() => {});
    return new Response("no", {
      status,
      headers: { "www-authenticate": "Bearer", location: "/" },
    });
  });
  await using gateway = await gatewayAsking(
    checker.url,
    "--upstream-timeout",
    "1s",
  );
  await using lonely = await gatewayAsking(`http://127.0.0.1:${freePort()}`);
  await Promise.all(
    Object.entries(SENDERS).map(async ([way, send]) => {
      for (const status of [401, 403, 413]) {
        const refusal = await send(`${gateway.url}/${status}`);
        assertEquals(
          [await summary(refusal), refusal.headers.get("www-authenticate")],
          [[status, "no"], "Bearer"],
          way,
        );
      }
      for (
        const url of [
          `${gateway.url}/302`,
          `${gateway.url}/500`,
          `${gateway.url}/silent`,
          lonely.url,
        ]
      ) {
        assertEquals(await summary(await send(url)), [
          503,
          "The upload could not be checked\n",
        ], `${way} ${url}`);
      }
    }),
  );
  const hidden = { method: "OPTIONS", body: "abc" };
  assertEquals(
    await summary(await fetch(`${gateway.url}/403?maxPackets=1`, hidden)),
    [403, "no"],
  );
  assertEquals([gateway.arrived, lonely.arrived], [[], []]);
});
