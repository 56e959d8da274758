// Uppy in Chromium, on another origin than the gateway's.
import { assertEquals, assertMatch } from "@std/assert";
import { serveRanges } from "../../mod.ts";
import { openInChromium } from "../support/chromium.js";
import { startServe } from "../support/cli.js";
import { serve } from "../support/net.js";
import { tempDir } from "../support/process.js";
import { cappedProxy, faultyLink, recordingBackend } from "../support/tus.js";

const UPPY = new URL("../dist/uppy.min.mjs", import.meta.resolve("uppy"));
const BYTES = Uint8Array.from({ length: 3_500_000 }, (_, at) => at % 251);

/** Runs in the browser. */
async function inPage({ length, ...options }) {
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
    answer: await (await fetch(done.uploadURL)).text(),
  };
}

const site = () =>
  serve((request) =>
    request.url.endsWith("/uppy.mjs")
      ? serveRanges(request, UPPY)
      : new Response("<!doctype html>", {
        headers: { "content-type": "text/html" },
      })
  );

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
  const send = (target) =>
    browser.page.evaluate(inPage, {
      endpoint: `${link.url}/public/api${target}`,
      length: BYTES.length,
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
