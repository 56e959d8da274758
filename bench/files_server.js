// Our server of the files and resumable benchmarks: `folder target [mode]`.
// Its handler saves the body at `target`, and answers a GET with that file.
// It speaks tus if it is given a `mode`.
import {
  FileStore,
  saveBody,
  withResumableUploads,
  withSplitRequests,
} from "../mod.ts";

const [dir, target, mode] = Deno.args;

async function save(request) {
  if (request.method === "GET") {
    return new Response((await Deno.open(target)).readable);
  }
  await saveBody(request, target);
  return new Response("saved");
}

const wrap = mode ? withResumableUploads : withSplitRequests;
Deno.serve(
  { hostname: "127.0.0.1", port: 0 },
  wrap(save, { store: new FileStore({ dir }) }),
);
