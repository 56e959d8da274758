import { assertEquals } from "@std/assert";
import { serveRanges, withSplitRequests } from "../../mod.ts";
import { openInChromium } from "../support/chromium.js";
import { serve } from "../support/net.js";
import { pack } from "../support/pack.js";
import { succeed, tempDir } from "../support/process.js";

/** Runs in the browser. */
async function inPage() {
  const { parseMultipart, splitFetch } = await import("/package/mod.js");
  const bytes = Uint8Array.from({ length: 3_000_000 }, (_, at) => at * at);
  const form = new FormData();
  form.set("note", 'Zoë "😀"\r\n'.repeat(20_000));
  form.set("save", new File([bytes], "日.bin"));
  const response = await splitFetch("/echo", { method: "POST", body: form });
  const seen = [response.status];
  for await (const part of parseMultipart(response)) {
    const same = part.filename
      ? (await part.bytes()).join() === bytes.join()
      : await part.text() === form.get("note");
    seen.push(part.filename ?? part.name, same);
  }
  const body = form.get("note");
  const text = await (await splitFetch("/echo", { method: "PUT", body }))
    .text();
  return [...seen, text === body];
}

const PAGE = `<!doctype html><meta charset="utf-8">
<script type="importmap">{ "imports": { "deno-std/": "/std/" } }</script>`;

Deno.test("splitFetch and parseMultipart run in Chromium", async () => {
  using dir = tempDir();
  await succeed("tar", ["xzf", await pack(dir)], { cwd: dir.root });
  const std = new URL("..", import.meta.resolve("@std/assert"));
  const split = withSplitRequests((request) => {
    const headers = { "content-type": request.headers.get("content-type") };
    return new Response(request.body, { status: 201, headers });
  });
  using server = serve((request) => {
    const { pathname } = new URL(request.url);
    if (pathname === "/echo") return split(request);
    if (pathname === "/") {
      return new Response(PAGE, { headers: { "content-type": "text/html" } });
    }
    const inStd = /^\/std\/(.*)/.exec(pathname)?.[1];
    return serveRanges(
      request,
      inStd ? new URL(inStd, std) : dir.path(pathname),
    );
  });
  await using browser = await openInChromium(server.url);
  const result = await browser.page.evaluate(inPage);
  assertEquals(result, [201, "note", true, "日.bin", true, true]);
});
