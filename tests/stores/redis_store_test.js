// What needs no Redis. tests/interop/redis_interop.js has the rest.
import { assert, assertEquals, assertThrows } from "@std/assert";
import { testWith } from "../support/harness.js";
import { inProject, succeed } from "../support/process.js";

testWith("read", "env")("RedisStore names a bad option", async () => {
  const { RedisStore } = await import("../../src/split/redis/mod.ts");
  const url = "redis://127.0.0.1";
  for (
    const [options, name] of [
      [undefined, "url or the client"],
      [{ url, client: {} }, "url or the client"],
      [{ client: {} }, "client"],
      [{ url: "http://:secret@x" }, "url"],
      [{ url, prefix: 1 }, "prefix"],
      [{ url, bodies: { secretAccessKey: "secret" } }, "bodies"],
      [{ url, onError: 1 }, "onError"],
      [{ url, leaseMs: 10 }, "leaseMs"],
      [{ url, timeoutMs: 0 }, "timeoutMs"],
    ]
  ) {
    const { message } = assertThrows(
      () => new RedisStore(options),
      Error,
      name,
    );
    assert(!message.includes("secret"));
  }
});

testWith("run")(
  "only their own entry points load the Redis and S3 clients",
  async () => {
    const clientsOf = async (path) => {
      const { stdout } = await succeed(Deno.execPath(), [
        "info",
        inProject(path),
      ]);
      return ["@redis/client", "aws4fetch"].filter((name) =>
        stdout.includes(name)
      );
    };
    assertEquals(await clientsOf("mod.ts"), []);
    assertEquals(await clientsOf("src/split/redis/mod.ts"), ["@redis/client"]);
    assertEquals(await clientsOf("src/split/s3/mod.ts"), ["aws4fetch"]);
  },
);
