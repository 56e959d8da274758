import { randomBytes } from "../tests/support/bytes.js";
import { redisServer } from "../tests/support/redis.js";
import { MIB, milliseconds, race, report } from "./measure.js";
import { echo, launch, textOf } from "./split_client.js";

await using redis = await redisServer();
await using shared = await launch({ redis: redis.url });
await using local = await launch();
for (
  const [name, body] of [
    ["prose", textOf(64 * MIB)],
    ["random bytes", randomBytes(64 * MIB)],
  ]
) {
  const times = await race({
    redis: echo(shared.url, body),
    memory: echo(local.url, body),
  });
  report(`64 MiB of ${name}: Redis / memory`, times.redis / times.memory, {
    atMost: 3,
    detail: milliseconds(times),
  });
}
const [, peak] = /used_memory_peak:(\d+)/.exec(
  await redis.cli("INFO", "memory"),
);
report("Redis's peak memory / body", peak / (64 * MIB));
