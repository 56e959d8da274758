import { assertEquals } from "@std/assert";
import { createHash } from "node:crypto";
import { serveRanges, withSplitRequests } from "../../mod.ts";
import { bundleClient } from "../support/bundle.js";
import { randomBytes } from "../support/bytes.js";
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

/** Runs in the browser. Gives the answer to the chosen file, or the error's name. */
async function sendFile({ url, ...options }) {
  const { splitFetch } = await import("/client.js");
  const [body] = document.querySelector("input").files;
  return splitFetch(url, { method: "POST", body, ...options })
    .then((response) => response.text(), (error) => error.name);
}

Deno.test("a page sends a file from disk to another origin", async (t) => {
  const digest = (bytes) => createHash("sha1").update(bytes).digest("hex");
  const split = withSplitRequests(async (request) =>
    new Response(digest(await request.bytes()))
  );
  let [cap, largest, beforePacket] = [Infinity, 0];
  using api = serve(async (request) => {
    const length = Number(request.headers.get("content-length"));
    if (length > cap) return new Response("Too large", { status: 413 });
    largest = Math.max(largest, length);
    if (length > 0) beforePacket?.();
    const response = await split(request);
    response.headers.set("access-control-allow-origin", "*");
    return response;
  });
  const client = await bundleClient();
  using site = serve(({ url }) => {
    const [body, type] = url.endsWith(".js")
      ? [client, "text/javascript"]
      : ['<input type="file">', "text/html"];
    return new Response(body, { headers: { "content-type": type } });
  });
  using dir = tempDir();
  await using browser = await openInChromium(site.url);
  let files = 0;
  async function choose(size) {
    const [path, bytes] = [dir.path(`${files++}`), randomBytes(size)];
    await Deno.writeFile(path, bytes);
    await browser.page.setInputFiles("input", path);
    return { path, hash: digest(bytes) };
  }
  const send = (options) =>
    browser.page.evaluate(sendFile, { url: api.url, ...options });

  await t.step("under a cap whose 413 it cannot see, or none", async () => {
    for (
      const [size, limit, packet] of [
        [600_000, 512_000, 300_000],
        [25_000_000, 512_000, 500_000],
        [25_000_000, 2_000_000, 1_000_000],
        [25_000_000, Infinity, 8_000_000],
      ]
    ) {
      const { hash } = await choose(size);
      for (const resumeKey of [undefined, "secret"]) {
        [cap, largest] = [limit, 0];
        assertEquals(await send({ resumeKey }), hash);
        if (size > 600_000 || !resumeKey) assertEquals(largest, packet);
      }
    }
  });

  await t.step("and names a file that has changed or gone", async () => {
    for (
      const [spoil, name] of [
        [(path) => Deno.utimeSync(path, 1, 1), "NotReadableError"],
        [(path) => Deno.removeSync(path), "NotFoundError"],
      ]
    ) {
      for (const size of [5_000_000, 40_000_000]) {
        const { path } = await choose(size);
        beforePacket = () => {
          beforePacket = undefined;
          spoil(path);
        };
        assertEquals(await send(), name);
      }
    }
    await Deno.remove((await choose(1000)).path);
    assertEquals(await send(), "NotFoundError");
  });
});
