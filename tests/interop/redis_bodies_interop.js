// RedisStore on bodies other than S3Bodies.
import { Buffer } from "node:buffer";
import { splitFetch } from "../../mod.ts";
import { RedisStore } from "../../src/split/redis/mod.ts";
import { FileBodies } from "../../src/stores/bodies/folder.ts";
import { R2Bodies } from "../../src/stores/bodies/r2.ts";
import { namesIn } from "../stores/bodies_contract.js";
import { assertBytes, randomBytes } from "../support/bytes.js";
import { fakeR2 } from "../support/fake_r2.js";
import { eventually } from "../support/harness.js";
import { tempDir } from "../support/process.js";
import { redisServer } from "../support/redis.js";
import { echo, splitServer } from "../support/split.js";

/** A user's own bodies, whose `get` gives views of one buffer that it goes on using. */
function pooledBodies(pool) {
  const objects = new Map();
  let used = 0;
  return {
    put(name, bytes) {
      pool.set(bytes, used);
      objects.set(name, pool.subarray(used, used += bytes.length));
      return Promise.resolve();
    },
    get: (name, { start, end }) =>
      Promise.resolve(objects.get(name)?.subarray(start, end)),
    delete: (name) => Promise.resolve(void objects.delete(name)),
    list: () => objects.keys(),
  };
}

for (
  const [name, bodiesIn] of Object.entries({
    FileBodies: (dir) => new FileBodies({ dir }),
    R2Bodies: () => new R2Bodies(fakeR2()),
    "pooled Buffers": () => pooledBodies(Buffer.alloc(100_000)),
    "shared memory": () =>
      pooledBodies(new Uint8Array(new SharedArrayBuffer(100_000))),
  })
) {
  Deno.test(`RedisStore echoes a request through ${name}`, async () => {
    await using redis = await redisServer();
    using dir = tempDir();
    const bodies = bodiesIn(dir.root);
    await using store = new RedisStore({
      url: redis.url,
      bodies,
      leaseMs: 2000,
    });
    using server = splitServer(echo, { store });
    const body = randomBytes(10_000);
    const options = { method: "POST", body, packetSize: 3000 };
    assertBytes(await (await splitFetch(server.url, options)).bytes(), body);
    await eventually(async () => (await namesIn(bodies, "")).length === 0);
  });
}
