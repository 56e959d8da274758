import { assertEquals } from "@std/assert";
import { freePort } from "./net.js";
import { inProject, start, startServer, succeed } from "./process.js";

/** Debian's Redis on loopback. It saves nothing unless `settings` say so. */
export async function redisServer(port = freePort(), ...settings) {
  const args = ["--bind", "127.0.0.1", "--port", `${port}`, "--save", ""];
  const process = start("redis-server", [...args, ...settings]);
  await process.printed(/Ready to accept/);
  const cli = async (...command) =>
    (await succeed("redis-cli", ["-p", `${port}`, ...command])).stdout.trim();
  return Object.assign(process, {
    port,
    url: `redis://127.0.0.1:${port}`,
    cli,
    keys: async () => (await cli("KEYS", "*")).split("\n").filter(Boolean),
  });
}

/** Fails if a key would stay for ever. */
export async function assertAllExpire(redis) {
  const [, keys, expiring] =
    /keys=(\d+),expires=(\d+)/.exec(await redis.cli("INFO", "keyspace")) ?? [];
  assertEquals(expiring, keys, "a key has no expiry");
}

/** Server processes behind a balancer, whose `fetch` takes them in turn. */
export async function fleet(count, options) {
  const script = inProject("tests/support/redis_worker.js");
  const servers = await Promise.all(Array.from(
    { length: count },
    () => startServer(["run", "--allow-all", script, JSON.stringify(options)]),
  ));
  let turn = 0;
  const balancer = {
    servers,
    healthy: [...servers],
    runs: () =>
      servers.flatMap((server) => server.output().match(/ran \S+/g) ?? []),
    fetch(url, init) {
      const server = balancer.healthy[turn++ % balancer.healthy.length];
      return fetch(url.replace("http://fleet", server.url), init);
    },
    kill(server) {
      balancer.healthy = servers.filter((other) => other !== server);
      return server.kill("SIGKILL");
    },
    [Symbol.asyncDispose]: () => Promise.all(servers.map(({ kill }) => kill())),
  };
  return balancer;
}

/** A keyed caller under generous limits, for calling a store's steps directly. */
export const callerWith = (key, fields) => ({
  key,
  owner: undefined,
  path: "/",
  limits: {
    maxRequestBytes: 1e9,
    maxTransfers: 1000,
    maxStoredBytes: 1e9,
    maxOwnerTransfers: 1000,
    maxOwnerBytes: 1e9,
    idleTimeoutMs: 300_000,
    maxLifetimeMs: 3_600_000,
    ids: "random",
  },
  ...fields,
});

/** Stores a request of one packet, and gives the name of its running transfer. */
export async function startRun(store, caller, body = new Uint8Array(1)) {
  const upload = crypto.randomUUID();
  await store.admit(caller, upload, { index: 0, count: 1, head: "" });
  return (await store.commit(caller, upload, body)).transfer;
}

/** Stores a transfer up to its answer of `packets`, and gives the answer's id. */
export async function storeAnswer(store, caller, packets) {
  const transfer = await startRun(store, caller);
  await store.append(caller, transfer, packets);
  return store.finish(caller, transfer, { summary: "{}", failed: false });
}
