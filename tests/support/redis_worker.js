// An echo server on Redis that logs each run. Its argument is JSON: the options
// of the store and of the wrapper, with those of S3Bodies as `bodies`. A request
// with a `hang` header never ends.
import { withSplitRequests } from "../../mod.ts";
import { RedisStore } from "../../src/split/redis/mod.ts";
import { S3Bodies } from "../../src/split/s3/mod.ts";

const options = JSON.parse(Deno.args[0]);
options.bodies &&= new S3Bodies(options.bodies);
Deno.serve(
  { hostname: "127.0.0.1", port: 0 },
  withSplitRequests((request) => {
    console.log(`ran ${new URL(request.url).pathname}`);
    if (request.headers.has("hang")) return new Promise(() => {});
    return new Response(request.body);
  }, { ...options, store: new RedisStore(options) }),
);
