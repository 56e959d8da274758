// Our server of the crowd benchmark: both wrappers on one FileStore in `folder`.
// Its handler reads the body and answers with its length.
import { FileStore, withResumableUploads, withSplitRequests } from "../mod.ts";

const store = new FileStore({ dir: Deno.args[0] });

async function count(request) {
  let length = 0;
  for await (const chunk of request.body) length += chunk.length;
  return new Response(String(length));
}

Deno.serve(
  { hostname: "127.0.0.1", port: 0 },
  withSplitRequests(withResumableUploads(count, { store }), { store }),
);
