// Our server of the files benchmarks: `folder target`. Its handler writes the
// body to `target`, and answers a GET with that file.
import { FileStore, withSplitRequests } from "../mod.ts";

const [dir, target] = Deno.args;

async function handler(request) {
  if (request.method === "GET") {
    return new Response((await Deno.open(target)).readable);
  }
  await Deno.writeFile(target, request.body);
  return new Response("saved");
}

Deno.serve(
  { hostname: "127.0.0.1", port: 0 },
  withSplitRequests(handler, { store: new FileStore({ dir }) }),
);
