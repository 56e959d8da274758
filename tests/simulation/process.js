import { AsyncLocalStorage } from "node:async_hooks";

const context = new AsyncLocalStorage();

/** The process whose code is running, if any. */
export const currentProcess = () => context.getStore()?.process;

/** The call on whose behalf a server's code is running, if any. */
export const currentCall = () => context.getStore()?.call;

/** What a dead process gets from everything that it waits for. */
export const forever = () => new Promise(() => {});

/**
 * A server, or the rest of the world, as far as a kill is concerned. Code
 * belongs to the process that started it, across all its awaits. Once that is
 * dead its timers never fire, and its store and bucket never answer.
 */
export class Process {
  /** Each pending timer, with the function that clears it. */
  timers = new Map();
  diedAt;

  constructor(name) {
    this.name = name;
  }

  get isDead() {
    return this.diedAt !== undefined;
  }

  run(work, call) {
    return context.run({ process: this, call }, work);
  }

  kill() {
    this.diedAt ??= Date.now();
    for (const [timer, clear] of this.timers) clear(timer);
  }
}
