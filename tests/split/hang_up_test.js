// A client that hangs up while another call runs its handler.
import { assertEquals } from "@std/assert";
import { withSplitRequests } from "../../mod.ts";
import { KEY } from "../support/split.js";

Deno.test("a repeat that hangs up during the run is told that its request is unknown", async () => {
  const [started, answer] = [Promise.withResolvers(), Promise.withResolvers()];
  const handler = withSplitRequests(() => {
    started.resolve();
    return answer.promise;
  });
  const url = `http://127.0.0.1/?maxPackets=1&splitKey=${KEY}`;
  const first = handler(new Request(url, { method: "POST" }));
  await started.promise;
  const signal = AbortSignal.abort();
  const repeat = await handler(new Request(url, { method: "POST", signal }));
  answer.resolve(new Response("done"));
  assertEquals((await (await first).json()).packet, "done");
  assertEquals((await repeat.json()).message, "Request index invalid");
});
