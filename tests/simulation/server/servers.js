// The server processes of a run: their wrappers, their deaths and restarts.
import { Process } from "../process.js";
import { reasonToRefuse, tokenIn } from "./access.js";
import { BACKENDS } from "./backends.js";
import { failingStore } from "./failing_store.js";
import { makeHandler } from "./handler.js";

const RETRY_START_MS = 500;

/** Each server has a `process`, a `store`, two `wrappers` and `connections`. */
export class Servers {
  /** The servers that take calls. */
  up = [];
  #world;
  #source;
  #handler;
  #all = [];
  #operations = 0;
  #restarts = 0;

  constructor(world, source, disk) {
    this.#world = world;
    this.#source = source;
    this.#handler = makeHandler(world, source, disk);
    this.backend = BACKENDS[world.plan.store](world, source, disk);
  }

  get isRestarting() {
    return this.#restarts > 0;
  }

  start() {
    const world = this.#world;
    for (let count = world.plan.servers; count > 0; count--) this.#startOne();
    for (const restart of world.plan.faults.restarts) {
      if (restart.atMs === undefined) continue;
      world.sleep(restart.atMs).then(() => this.#restart(restart));
    }
  }

  /** Is told of each operation of a store, since a restart may come then. */
  beforeOperation() {
    this.#operations++;
    for (const restart of this.#world.plan.faults.restarts) {
      if (restart.atOperation !== this.#operations) continue;
      this.#world.outside.run(() => this.#restart(restart));
    }
  }

  /** Gives the only server another store, after its own was closed. */
  adopt(store) {
    this.#equip(this.up[0], store);
  }

  async stop() {
    for (const { process } of this.#all) process.kill();
    if (!this.#world.plan.isRealTime) return;
    await Promise.all(this.#all.map(({ store }) => store?.close()));
  }

  async #startOne() {
    const world = this.#world;
    this.#restarts++;
    while (true) {
      const process = new Process(`server ${this.#all.length}`);
      const server = { process, connections: new Set() };
      this.#all.push(server);
      try {
        this.#equip(server, process.run(this.backend.open));
        this.up.push(server);
        world.note(() => `${process.name} is up`);
        break;
      } catch (error) {
        world.note(() => `${process.name} cannot start: ${error}`);
        process.kill();
        this.backend.crash();
        await world.sleep(RETRY_START_MS);
        world.lastFaultAt = world.moment();
      }
    }
    this.#restarts--;
  }

  async #restart({ how, downMs }) {
    const world = this.#world;
    if (!world.isStormy || this.up.length === 0) return;
    const at = world.random.between(0, this.up.length - 1);
    const [{ process, store, connections }] = this.up.splice(at, 1);
    this.#restarts++;
    if (how === "close" && store.close) {
      world.noteFault("close()");
      // A store's own code cannot call `close` between two of its statements.
      await world.sleep(0);
      await process.run(() => store.close());
      // Its handlers and calls go on for a while, with a closed store.
      await world.sleep(world.random.pick(0, 100, 2000));
    }
    world.noteFault("kill");
    process.kill();
    this.backend.crash?.(store);
    for (const reset of connections) reset();
    await world.sleep(downMs);
    await this.#startOne();
    world.lastFaultAt = world.moment();
    this.#restarts--;
  }

  #equip(server, store) {
    const { plan } = this.#world;
    const { withSplitRequests, withResumableUploads } = this.#source;
    const [outer, inner] = plan.isSplitOutside
      ? [withSplitRequests, withResumableUploads]
      : [withResumableUploads, withSplitRequests];
    const failing = failingStore(this.#world, store);
    server.store = store;
    server.wrappers = plan.hooks.map((hook) => {
      const options = optionsOf(this.#world, hook, failing);
      return outer(inner(this.#handler, options), options);
    });
  }
}

function optionsOf(world, hook, store) {
  const { limits, ids, responsePacketSize, owners, rerunOn, faults } =
    world.plan;
  return {
    ...limits,
    store,
    ids,
    responsePacketSize,
    owner: owners && (({ headers }) => world.ownerOf(tokenIn(headers).user)),
    rerunOn: rerunOn === "function"
      ? ({ status }) => Promise.resolve(status === 503)
      : rerunOn && [503],
    beforeUpload: hook && (async ({ headers }) => {
      if (hook.takesMs > 0) await world.sleep(hook.takesMs);
      if (world.strikes(faults.hookRate)) {
        world.noteFault("beforeUpload throws");
        throw new Error("The hook's own fault");
      }
      const reason = reasonToRefuse(hook, headers);
      if (!reason) return;
      const init = { status: 403, headers: { "x-refused": reason } };
      return new Response(`Refused: ${reason}`, init);
    }),
    onError: (error) => world.note(() => `  onError: ${error}`),
  };
}
