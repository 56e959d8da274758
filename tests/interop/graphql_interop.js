// Incremental delivery from a real graphql-yoga server.
import { assertEquals } from "@std/assert";
import { useDeferStream } from "@graphql-yoga/plugin-defer-stream";
import { createSchema, createYoga } from "graphql-yoga";
import { parseMultipart } from "../../mod.ts";
import { serve } from "../support/net.js";

Deno.test("each @defer result is read while the server waits for the next", async () => {
  // A field resolves only once the client has the result before it.
  const gates = [Promise.withResolvers(), Promise.withResolvers()];
  const yoga = createYoga({
    plugins: [useDeferStream()],
    logging: false,
    schema: createSchema({
      typeDefs: "type Query { name: String, level: Int, rank: Int }",
      resolvers: {
        Query: {
          name: () => "Zoë",
          level: () => gates[0].promise.then(() => 3),
          rank: () => gates[1].promise.then(() => 7),
        },
      },
    }),
  });
  using server = serve((request) => yoga.fetch(request));
  const response = await fetch(`${server.url}/graphql`, {
    method: "POST",
    headers: { accept: "multipart/mixed", "content-type": "application/json" },
    body: JSON.stringify({
      query: "{ name ... @defer { level } ... @defer { rank } }",
    }),
    signal: AbortSignal.timeout(20_000),
  });
  const results = [];
  for await (const part of parseMultipart(response, { live: true })) {
    const { data, incremental } = await part.json();
    if (data ?? incremental) results.push(data ?? incremental[0].data);
    gates.shift()?.resolve();
  }
  assertEquals(results, [{ name: "Zoë" }, { level: 3 }, { rank: 7 }]);
});
