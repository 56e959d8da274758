// Uppy in Chromium, on another origin than the gateway's.
import { assert, assertEquals, assertMatch } from "@std/assert";
import { mock } from "node:test";
import { serveRanges, withResumableUploads } from "../../mod.ts";
import { openInChromium } from "../support/chromium.js";
import { startServe } from "../support/cli.js";
import { serve } from "../support/net.js";
import { tempDir } from "../support/process.js";
import { uploadServer } from "../support/resumable.js";
import { cappedProxy, faultyLink, recordingBackend } from "../support/tus.js";

const UPPY = new URL("../dist/uppy.min.mjs", import.meta.resolve("uppy"));
const BYTES = Uint8Array.from({ length: 3_500_000 }, (_, at) => at % 251);

/** Runs in the browser. */
async function inPage({ length, readsAnswer = true, ...options }) {
  const { Uppy, Tus } = await import("/uppy.mjs");
  document.cookie = "session=1";
  let savedAs;
  const uppy = new Uppy().use(Tus, {
    chunkSize: 1e6,
    retryDelays: [0, 100, 100],
    headers: { authorization: "Bearer a" },
    onBeforeRequest(request) {
      request.getUnderlyingObject().withCredentials = true;
    },
    onAfterResponse(_, response) {
      savedAs = response.getHeader("x-saved-as");
    },
    ...options,
  });
  const bytes = Uint8Array.from({ length }, (_, at) => at % 251);
  uppy.addFile({ name: "日.png", type: "image/png", data: new Blob([bytes]) });
  const { successful: [done], failed: [failed] } = await uppy.upload();
  if (failed) return { error: failed.error };
  return {
    savedAs,
    answer: readsAnswer && await (await fetch(done.uploadURL)).text(),
  };
}

const page = (request) =>
  request.url.endsWith("/uppy.mjs")
    ? serveRanges(request, UPPY)
    : new Response("<!doctype html>", {
      headers: { "content-type": "text/html" },
    });
const site = () => serve(page);

Deno.test("Uppy uploads across origins", async (t) => {
  using dir = tempDir();
  using allowed = site();
  using stranger = site();
  using backend = recordingBackend();
  await using gateway = await startServe(
    ...["--upstream", backend.url, "--resumable", "--cors", allowed.url],
    ...["--store-dir", dir.path("store")],
  );
  await using proxy = await cappedProxy(dir, gateway.port);
  using link = await faultyLink(proxy.port);
  await using browser = await openInChromium(allowed.url);
  const send = (target, options) =>
    browser.page.evaluate(inPage, {
      endpoint: `${link.url}/public/api${target}`,
      length: BYTES.length,
      ...options,
    });

  await t.step("through nginx and a cut, and reads the answer", async () => {
    let cuts = 0;
    link.cuts = () => link.sent > 1.5e6 && cuts === 0 && ++cuts;
    const result = await send("/files");
    assertEquals(result, { savedAs: "7", answer: `Got ${BYTES.length}` });
    const headers = backend.assertGotOnce("/files", BYTES);
    assertEquals(
      [cuts, headers["content-type"], headers.authorization, headers.cookie],
      [1, "image/png", "Bearer a", "session=1"],
    );
    assertMatch(headers["content-disposition"], /''%E6%97%A5\.png$/);
  });

  await t.step("a 303 is a success", async () => {
    const { savedAs } = await send("/303", { readsAnswer: false });
    assertEquals(savedAs, "7");
    backend.assertGotOnce("/303", BYTES);
  });

  await t.step("a failing handler runs once, and is no success", async () => {
    assertMatch((await send("/500")).error, /response code: 500/);
    backend.assertGotOnce("/500", BYTES);
  });

  await t.step("a page of an origin that is not named cannot", async () => {
    await browser.page.goto(stranger.url);
    assertMatch((await send("/stranger")).error, /network error/);
    await gateway.printed(/OPTIONS \/stranger/);
    assertEquals(gateway.output().match(/POST \/stranger/), null);
  });
  assertEquals(browser.errors, []);
});

/** Runs in the browser. Picks a file, or else presses Retry, and gives the error if there is one. */
async function pickOrRetry(endpoint) {
  if (endpoint) {
    const { Uppy, Tus } = await import("/uppy.mjs");
    globalThis.uppy = new Uppy().use(Tus, { endpoint, retryDelays: [0, 10] });
    const data = new File(["a".repeat(1e6)], "a.txt", { lastModified: 1 });
    globalThis.uppy.addFile({ name: data.name, data });
  }
  const { uppy } = globalThis;
  await (endpoint ? uppy.upload() : uppy.retryAll());
  const [{ error, progress }] = uppy.getFiles();
  return error ?? progress.uploadComplete;
}

Deno.test("Uppy gets over a failing handler", async (t) => {
  let [status, patches] = [503, 0];
  using server = uploadServer({
    rerunOn: [503],
    answer: () => new Response("Said", { status }),
    wrap(handler, options) {
      const upload = withResumableUploads(handler, options);
      return (request) => {
        if (request.method === "PATCH") patches++;
        return request.method === "GET" ? page(request) : upload(request);
      };
    },
  });
  using link = await faultyLink(server.port);
  await using browser = await openInChromium(link.url);
  const act = (endpoint) => browser.page.evaluate(pickOrRetry, endpoint);

  await t.step("with rerunOn, by one run a try and no resend", async () => {
    assertMatch(await act("/kept"), /code: 503, response text: Said/);
    await browser.page.reload();
    assertMatch(await act("/kept"), /code: 503/);
    status = 200;
    assertEquals(await act(), true);
    assert(patches >= 7, `it tried ${patches} times`);
    assertEquals(
      server.bodies().map(({ length }) => length),
      Array(patches).fill(1e6),
    );
    assert(link.sent < 1.1e6, `it sent ${link.sent} bytes`);
  });

  await t.step("otherwise by Retry or a new pick, after a minute", async () => {
    mock.timers.enable({ apis: ["Date"], now: Date.now() });
    using _ = { [Symbol.dispose]: () => mock.timers.reset() };
    for (const [endpoint, picksAgain] of [["/a", false], ["/b", true]]) {
      [status, server.seen.length] = [500, 0];
      assertMatch(await act(endpoint), /code: 500/);
      status = 200;
      mock.timers.tick(61_000);
      assertEquals(await act(picksAgain ? endpoint : undefined), true);
      assertEquals(server.seen.length, 2);
    }
  });
});
