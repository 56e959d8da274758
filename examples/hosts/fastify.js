import { getRequestListener } from "@hono/node-server";
import { FileStore } from "@piecewise/http";
import Fastify from "fastify";
import { env } from "node:process";
import { uploads } from "./uploads.js";

const store = new FileStore({ dir: "transfers" });
const listener = getRequestListener(uploads({ store }));
const app = Fastify();

app.register((scope, _options, done) => {
  // Within this plugin, Fastify leaves every body unread.
  scope.removeAllContentTypeParsers();
  scope.addContentTypeParser("*", (_request, _body, parsed) => parsed());
  scope.all("/upload", (request, reply) => {
    // A hijacked reply would lose the headers that hooks set, such as CORS's.
    reply.raw.setHeaders(new Map(Object.entries(reply.getHeaders())));
    reply.hijack();
    return listener(request.raw, reply.raw);
  });
  done();
});

app.post("/notes", (request) => request.body);

await app.listen({ port: env.PORT ?? 8000, host: "127.0.0.1" });
