// An upload through to a handler on Ceph, against @tus/server with @tus/s3-store.
import { crc32 } from "node:zlib";
import { cephBucket } from "../tests/support/ceph.js";
import { eventually } from "../tests/support/harness.js";
import { startServer } from "../tests/support/process.js";
import { redisServer } from "../tests/support/redis.js";
import { workbench } from "./files_workbench.js";
import { median, memoryOf, milliseconds, report, script } from "./measure.js";

const [MEBIBYTES, PIECE, ROUNDS] = [256, 4e6, 3];

using bench = workbench(MEBIBYTES);
const expected = `Read ${crc32(Deno.readFileSync(bench.source))}.`;
await using redis = await redisServer();
await using stack = new AsyncDisposableStack();

const servers = {};
for (const kind of ["bucket", "redis", "tus"]) {
  const bucket = JSON.stringify(await cephBucket());
  servers[kind] = stack.use(
    await startServer(script("bucket_server.js", kind, bucket, redis.url), {
      env: { AWS_EC2_METADATA_DISABLED: "true" },
    }),
  );
}

const samples = { bucket: [], redis: [], tus: [] };
for (let round = 1; round <= ROUNDS; round++) {
  for (const [kind, server] of Object.entries(servers)) {
    samples[kind].push((await bench.sendByTus(server.url, PIECE)).ms);
    await eventually(() => server.output().split(expected).length > round);
  }
}

const tus = median(samples.tus);
const peakOf = (kind) => (memoryOf(servers[kind].pid).peak / 1e6).toFixed(0);
for (
  const [kind, label, atMost] of [
    ["bucket", "BucketStore", 1],
    ["redis", "RedisStore"],
  ]
) {
  const ours = median(samples[kind]);
  report(`${MEBIBYTES} MiB in pieces of 4 MB: ${label} / tus`, ours / tus, {
    atMost,
    detail: `${milliseconds({ ours, tus })}; ` +
      `peaks ${peakOf(kind)} and ${peakOf("tus")} MB`,
  });
}
