// An instance as a Worker, with the bindings BUCKET and WITNESS.
import { R2Bodies } from "../../../src/stores/bucket/mod.ts";
import { app } from "./app.js";

let server;

export default {
  fetch(request, env, context) {
    server ??= app(new R2Bodies(env.BUCKET), env.WITNESS);
    return server(request, env, context);
  },
};
