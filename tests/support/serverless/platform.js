// A serverless platform at its harshest. It caps bodies both ways, sends each
// call to another instance, and freezes a process whenever it has no call.
import { serve } from "../net.js";

export const CAP = 4.5e6;

/** One process of the platform, which is replaced when it is killed. */
class Slot {
  #launch;
  #process;
  #calls = new Set();
  #turn = 0;
  #pastOutput = "";

  constructor(launch) {
    this.#launch = launch;
    this.#process = launch();
  }

  /** Thaws the process, and gives `send` the URL of one of its instances. */
  call(send) {
    const call = this.#process.then(async ({ pid, urls }) => {
      Deno.kill(pid, "SIGCONT");
      try {
        return await send(urls[this.#turn++ % urls.length]);
      } finally {
        if (this.#calls.delete(call) && this.#calls.size === 0) {
          Deno.kill(pid, "SIGSTOP");
        }
      }
    });
    this.#calls.add(call);
    return call;
  }

  get isBusy() {
    return this.#calls.size > 0;
  }

  /** Kills the process once its present calls have their replies. Later calls wait for the next. */
  replaceBetweenCalls() {
    this.#process = this.#end(Promise.allSettled(this.#calls)).then(
      this.#launch,
    );
  }

  replaceNow() {
    this.#calls.clear();
    return this.#process = this.#end().then(this.#launch);
  }

  async #end(after) {
    const [process] = await Promise.all([this.#process, after]);
    await process.kill("SIGKILL");
    this.#pastOutput += process.output();
  }

  async output() {
    const process = await this.#process;
    return this.#pastOutput + process.output();
  }

  [Symbol.asyncDispose]() {
    this.#calls.clear();
    return this.#end();
  }
}

/** Starts a host's processes behind the proxy. After every `killEvery` calls, one is killed. */
export async function platform({ processes, launch }) {
  const slots = Array.from({ length: processes }, () => new Slot(launch));
  // A new connection for each call lets `deno serve --parallel` choose a thread.
  const client = Deno.createHttpClient({ poolMaxIdlePerHost: 0 });

  async function forward(request, body, origin) {
    const { pathname, search } = new URL(request.url);
    const reply = await fetch(origin + pathname + search, {
      method: request.method,
      headers: request.headers,
      body: body.length > 0 ? body : undefined,
      redirect: "manual",
      client,
    });
    const bytes = await reply.bytes();
    if (bytes.length > CAP) return refuse(502);
    return new Response(bytes.length > 0 ? bytes : null, reply);
  }

  function refuse(status) {
    self.overCap++;
    return new Response("The body is too large", { status });
  }

  const proxy = serve(async (request) => {
    const body = await request.bytes();
    if (body.length > CAP) return refuse(413);
    const slot = slots[self.calls++ % slots.length];
    const reply = slot.call((origin) => forward(request, body, origin));
    if (self.calls % self.killEvery === 0) {
      self.kills++;
      slot.replaceBetweenCalls();
    }
    return reply.catch(() => new Response("No instance", { status: 502 }));
  });

  const self = {
    url: proxy.url,
    calls: 0,
    kills: 0,
    overCap: 0,
    killEvery: Infinity,
    /** Kills the processes that are in a call. */
    killBusy: () =>
      Promise.all(
        slots.filter((slot) => slot.isBusy).map((slot) => slot.replaceNow()),
      ),
    /** All that the processes have printed. */
    output: async () =>
      (await Promise.all(slots.map((slot) => slot.output()))).join(""),
    async [Symbol.asyncDispose]() {
      proxy[Symbol.dispose]();
      await Promise.allSettled(
        slots.map((slot) => slot[Symbol.asyncDispose]()),
      );
      client.close();
    },
  };
  await self.output().catch(async (error) => {
    await self[Symbol.asyncDispose]();
    throw error;
  });
  return self;
}
