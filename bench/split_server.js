// The server of the split benchmarks. Its argument is JSON: the wrapper's
// options with an optional `redis` URL, or `{"bare": true}` for the handler alone.
import { MemoryStore, withSplitRequests } from "../mod.ts";
import { randomBytes } from "../tests/support/bytes.js";

const { bare, redis, ...options } = JSON.parse(Deno.args[0]);
const store = redis
  ? new (await import("../src/split/redis/mod.ts")).RedisStore({ url: redis })
  : new MemoryStore();
const packet = new Uint8Array(64_000).fill(65);
let large;

async function drain(request) {
  for await (const _ of request.body);
  return new Response("ok");
}

function handler(request) {
  const path = request.url.slice(request.url.lastIndexOf("/"));
  if (path.startsWith("/hello")) return new Response("hello");
  if (path === "/drain") return drain(request);
  if (path === "/packet") return new Response(packet);
  if (path === "/large") {
    return new Response(large ??= randomBytes(32 * 2 ** 20));
  }
  if (path === "/usage") {
    return store.usage().then((usage) => Response.json(usage));
  }
  if (path === "/whole") {
    return request.bytes().then((all) => new Response(all));
  }
  return new Response(request.body);
}

const owner = options.owner && ((request) => request.headers.get("user"));
Deno.serve(
  { hostname: "127.0.0.1", port: 0 },
  bare ? handler : withSplitRequests(handler, { ...options, owner, store }),
);
