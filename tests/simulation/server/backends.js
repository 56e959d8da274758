// What each kind of store stands on. A backend has `open()`, which gives a new
// process its store, and `leftovers(store)`, which lists what it still holds.
// It may have `crash()`, for when a process is killed, and `tidy(store)`, for
// what the manual tells an operator to do.
import { diskError } from "../memory_disk.js";
import { unreliable } from "./failing_store.js";
import { MemoryBucket } from "./memory_bucket.js";

/** `source` has the library under test, and `disk` is the run's own. */
export const BACKENDS = {
  memory: (world, source) => ({
    open: () => new source.MemoryStore(),
    crash: () => world.losses.push(world.moment()),
    leftovers: () => [],
  }),

  file(world, source, disk) {
    let hasFailed = false;
    disk.beforeCall = (name) => {
      world.servers.beforeOperation();
      if (!world.strikes(world.plan.faults.mediumRate)) return;
      const kind = /open|File/.test(name) && world.random.chance(0.5)
        ? "descriptors"
        : /write|mkdir/.test(name)
        ? "full"
        : "io";
      hasFailed = true;
      world.noteFault(`disk ${name} fails (${kind})`);
      throw diskError(kind);
    };
    const open = () => new source.FileStore({ dir: `${disk.root}/store` });
    return {
      open,
      crash: () => disk.crash(),
      async tidy(store) {
        // A file whose removal has failed is left to the next start.
        if (!hasFailed || disk.openFiles > 1) return;
        await store.close();
        world.servers.adopt(open());
      },
      leftovers: () => [
        // The store holds its lock open.
        ...disk.openFiles > 1 ? ["a descriptor"] : [],
        ...disk.list().filter(({ path }) => /store\/(?!.*lock$)/.test(path))
          .map(({ path }) => `a file: ${path}`),
      ],
    };
  },

  bucket(world, source) {
    const { faults, stepMs, leaseMs } = world.plan;
    const bodies = new MemoryBucket(
      unreliable(world, "bucket", faults.mediumRate, stepMs),
    );
    return {
      open: () => new source.BucketStore({ bodies, leaseMs }),
      async tidy(store) {
        world.writers.push(...bodies.writers);
        // What one sweep writes down about a dead run, the next one deletes.
        await store.sweep();
        await world.sleep(leaseMs + 1);
        await store.sweep();
      },
      leftovers: () =>
        [...bodies.objects.keys()].map((name) => `an object: ${name}`),
    };
  },

  redis(world, { RedisStore, redis }) {
    const prefix = `simulation-${crypto.randomUUID()}:`;
    const { leaseMs } = world.plan;
    return {
      open: () => new RedisStore({ url: redis.url, prefix, leaseMs }),
      // Commands under way still arrive, as they may after a real kill.
      crash: (store) => store.close(),
      leftovers: async () =>
        (await redis.cli("KEYS", `${prefix}*`)).split("\n").filter(Boolean)
          .map((key) => `a key: ${key.slice(prefix.length)}`),
    };
  },
};
