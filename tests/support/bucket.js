// A bucket in memory, and a BucketStore that is a new instance for every call.
import { assert, assertMatch } from "@std/assert";
import { mock } from "node:test";
import {
  MemoryStore,
  withResumableUploads,
  withSplitRequests,
} from "../../mod.ts";
import { BucketStore } from "../../src/stores/bucket/mod.ts";

import { compareStores } from "./compare_stores.js";
import { client, TUS } from "./resumable.js";
import { echo } from "./split.js";

const PAGE_OBJECTS = 1000;

/** A `BucketBodies` that counts its calls, and notes in `rewritten` each name that is put twice. */
export class MemoryBodies {
  objects = new Map();
  calls = { put: 0, create: 0, get: 0, list: 0, delete: 0 };
  rewritten = [];
  /** The bucket's clock. Like S3, the bucket lists whole seconds. */
  now = () => Date.now();
  /** It is awaited before each call takes effect. */
  before = () => {};

  async put(name, bytes) {
    await this.#begin("put", name);
    if (this.objects.has(name)) this.rewritten.push(name);
    this.#store(name, bytes);
  }

  async create(name, bytes) {
    await this.#begin("create", name);
    if (this.objects.has(name)) return false;
    this.#store(name, bytes);
    return true;
  }

  async get(name, range) {
    await this.#begin("get", name);
    return this.objects.get(name)?.bytes.slice(range?.start, range?.end);
  }

  async delete(name) {
    await this.#begin("delete", name);
    this.objects.delete(name);
  }

  async *list(prefix) {
    for (let after = "";;) {
      await this.#begin("list", prefix);
      const names = this.names(prefix).filter((name) => name > after);
      yield* names.slice(0, PAGE_OBJECTS).map((name) => {
        const { bytes, storedAt } = this.objects.get(name);
        return { name, size: bytes.length, storedAt };
      });
      if (names.length <= PAGE_OBJECTS) return;
      after = names[PAGE_OBJECTS - 1];
    }
  }

  names(prefix = "") {
    return [...this.objects.keys()].filter((name) => name.startsWith(prefix))
      .sort();
  }

  /** The number of calls of all kinds. */
  get total() {
    return Object.values(this.calls).reduce((sum, count) => sum + count);
  }

  [Symbol.dispose]() {
    assert(this.rewritten.length === 0, `Rewritten: ${this.rewritten}`);
  }

  #begin(kind, name) {
    assertMatch(name, /^[\w./-]+$/);
    this.calls[kind]++;
    return this.before(kind, name);
  }

  #store(name, bytes) {
    const storedAt = Math.floor(this.now() / 1000) * 1000;
    this.objects.set(name, { bytes: new Uint8Array(bytes), storedAt });
  }
}

const INTAKE_STEPS = ["reserve", "spill", "commit", "abandon"];
const RUN_STEPS = [
  "take",
  "takeAll",
  "readAll",
  "renew",
  "append",
  "finish",
  "reopen",
];

/** A store that makes each step on a new `BucketStore`, but keeps an intake or a run on its own. */
export function forgetfulStore(options) {
  const owners = new Map();
  const store = { ...new BucketStore(options) };
  for (const step of Object.getOwnPropertyNames(BucketStore.prototype)) {
    if (step === "constructor") continue;
    const staysPut = [...INTAKE_STEPS, ...RUN_STEPS].includes(step);
    store[step] = (...args) => {
      const name = args[1]?.transfer ?? args[1];
      const instance = staysPut && owners.get(name) || new BucketStore(options);
      if (step === "admit" || step === "seal") owners.set(name, instance);
      const result = instance[step](...args);
      if (step !== "commit" && step !== "seal") return result;
      return result.then((outcome) => {
        if (outcome.transfer) owners.set(outcome.transfer, instance);
        return outcome;
      });
    };
  }
  return store;
}

/** Both wrappers on `bodies`, made anew for every call. `store` has options for the `BucketStore`. */
export function fleet(bodies, { handler = echo, store, ...options } = {}) {
  const self = {
    url: "http://127.0.0.1/",
    runs: 0,
    errors: [],
    store: () => new BucketStore({ bodies, ...store }),
    fetch(url, init) {
      const request = new Request(url, init);
      const isSplit = /[?&](maxPackets|requestId|getResponse|release)=/.test(
        url,
      );
      return (isSplit ? withSplitRequests : withResumableUploads)((request) => {
        self.runs++;
        return handler(request);
      }, {
        store: self.store(),
        onError: (error) => self.errors.push(error),
        ...options,
      })(request);
    },
    async post(query, body = "") {
      const reply = await self.fetch(`${self.url}?${query}`, {
        method: "POST",
        body,
      });
      return { code: reply.status, ...await reply.json() };
    },
    tus: () => client(TUS, `${self.url}files`, self.fetch),
  };
  return self;
}

/** Defines a test whose `body` gets an empty bucket. */
export const bucketTest = (name, body) =>
  Deno.test(`BucketStore ${name}`, async () => {
    using bodies = new MemoryBodies();
    await body(bodies);
  });

/** `body` also gets a function that lets time pass. */
export const timedBucketTest = (name, body) =>
  bucketTest(name, async (bodies) => {
    mock.timers.enable({ apis: ["Date"], now: 1e12 });
    try {
      await body(bodies, (ms) => mock.timers.tick(ms));
    } finally {
      mock.timers.reset();
    }
  });

/** Plays random steps on a `MemoryStore` and on a `forgetfulStore`. */
export function compareWithMemory(options) {
  return compareStores({
    memory: () => ({ store: new MemoryStore() }),
    bucket() {
      const bodies = new MemoryBodies();
      const store = forgetfulStore({ bodies, refreshMs: 0 });
      return { store, close: () => bodies[Symbol.dispose]() };
    },
  }, { ...options, totals: false });
}
