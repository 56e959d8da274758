// A page whose uploads survive a pause, a reload and a restart of this server.
//   deno task demo [PORT] [FOLDER]
import { createHash } from "node:crypto";
import { tmpdir } from "node:os";
import { FileStore, serveRanges, withSplitRequests } from "../../mod.ts";

const [port = "8080", dir = `${tmpdir()}/piecewise-demo`] = Deno.args;
const here = (name: string): URL => new URL(name, import.meta.url);

/** It sees one ordinary request. A real one would save the body. */
async function receive({ body }: Request): Promise<Response> {
  const hash = createHash("sha256");
  let bytes = 0;
  for await (const chunk of body ?? []) {
    hash.update(chunk);
    bytes += chunk.length;
  }
  return Response.json({ bytes, sha256: hash.digest("hex") });
}

/** Browsers do not run TypeScript, so the page's script is bundled at the start. */
async function bundle(entry: URL): Promise<Uint8Array<ArrayBuffer>> {
  const { success, stdout, stderr } = await new Deno.Command(Deno.execPath(), {
    args: ["bundle", "--quiet", "--platform=browser", entry.href],
  }).output();
  if (!success) throw new Error(new TextDecoder().decode(stderr));
  return stdout;
}

const script = await bundle(here("page.js"));
const upload = withSplitRequests(receive, { store: new FileStore({ dir }) });

Deno.serve({ hostname: "127.0.0.1", port: Number(port) }, (request) => {
  switch (new URL(request.url).pathname) {
    case "/upload":
      return upload(request);
    case "/":
      return serveRanges(request, here("index.html"));
    case "/style.css":
      return serveRanges(request, here("style.css"));
    case "/page.js":
      return new Response(script, {
        headers: { "content-type": "text/javascript" },
      });
    default:
      return new Response("Not found\n", { status: 404 });
  }
});
