import { assertEquals, assertStrictEquals, assertThrows } from "@std/assert";
import { withResumableUploads, withSplitRequests } from "../../mod.ts";

const WRAPPERS = [
  [withSplitRequests, "?maxPackets=1", {}],
  [withResumableUploads, "", {
    "tus-resumable": "1.0.0",
    "upload-length": "1",
    "content-type": "application/offset+octet-stream",
  }],
];

for (const [wrap, query, headers] of WRAPPERS) {
  const wholeRequest = () =>
    new Request(`http://localhost/${query}`, {
      method: "POST",
      headers,
      body: "a",
    });

  Deno.test(`${wrap.name} gives waitUntil work that lasts until the reply`, async () => {
    const [started, answer] = [0, 1].map(() => Promise.withResolvers());
    const given = [];
    const app = wrap(() => (started.resolve(), answer.promise), {
      waitUntil: (...args) => given.push(args),
    });
    const replied = app(wholeRequest(), "an extra argument");
    // Next.js's `after` works only within the call's own context.
    assertEquals(given.map((args) => args.length), [1]);
    const [[work]] = given;
    await started.promise;
    assertEquals(await Promise.race([work, "unfinished"]), "unfinished");
    answer.resolve(new Response("done"));
    assertStrictEquals(await work, await replied);
  });

  Deno.test(`${wrap.name} keeps a plain request from waitUntil`, async () => {
    const given = [];
    const app = wrap(() => new Response("plain"), {
      waitUntil: (work) => given.push(work),
    });
    const answer = await app(new Request("http://localhost/"));
    assertEquals([await answer.text(), given], ["plain", []]);
  });

  Deno.test(`${wrap.name} reports a waitUntil that fails, and still replies`, async () => {
    const failure = new Error("Called outside a request");
    const throwing = () => {
      throw failure;
    };
    for (const waitUntil of [throwing, () => Promise.reject(failure)]) {
      const errors = [];
      const app = wrap(() => new Response("done"), {
        waitUntil,
        onError: (error) => errors.push(error),
      });
      const reply = await app(wholeRequest());
      assertEquals([reply.ok, errors], [true, [failure]]);
    }
  });

  Deno.test(`${wrap.name} refuses a waitUntil that is no function`, () => {
    const make = () => wrap(() => new Response(), { waitUntil: true });
    assertThrows(make, TypeError, "waitUntil");
  });
}
