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

testWith("run")("only its own entry point loads the Redis client", async () => {
  const loadsIt = async (path) => {
    const { stdout } = await succeed(Deno.execPath(), [
      "info",
      inProject(path),
    ]);
    return stdout.includes("@redis/client");
  };
  assertEquals(await loadsIt("mod.ts"), false);
  assertEquals(await loadsIt("src/split/redis/mod.ts"), true);
});
