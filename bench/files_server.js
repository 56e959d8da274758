// Our server of the files and resumable benchmarks: `folder target [mode]`.
// Its handler writes the body to `target`, and answers a GET with that file.
// Both modes speak tus: `save` has that handler, and `read` writes only the length.
import { FileStore, withResumableUploads, withSplitRequests } from "../mod.ts";

const [dir, target, mode] = Deno.args;

async function save(request) {
  if (request.method === "GET") {
    return new Response((await Deno.open(target)).readable);
  }
  await Deno.writeFile(target, request.body);
  return new Response("saved");
}

async function read(request) {
  let length = 0;
  for await (const chunk of request.body) length += chunk.length;
  await Deno.writeTextFile(target, String(length));
  return new Response("read");
}

const wrap = mode ? withResumableUploads : withSplitRequests;
Deno.serve(
  { hostname: "127.0.0.1", port: 0 },
  wrap(mode === "read" ? read : save, { store: new FileStore({ dir }) }),
);
