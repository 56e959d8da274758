// Waiting: timers that never keep a process alive, and aborts.

/** The handle of a timer, which differs between runtimes. */
export type Timer = ReturnType<typeof setTimeout>;

/** A longer delay overflows `setTimeout` and fires at once. */
export const LONGEST_DELAY_MS = 2 ** 31 - 1;

/** Like `setTimeout`, but the process may exit first. Waits 24 days at most. */
export function setBackgroundTimeout(callback: () => void, ms: number): Timer {
  const timer = setTimeout(callback, Math.min(ms, LONGEST_DELAY_MS));
  (timer as unknown as { unref?(): void }).unref?.();
  return timer;
}

/** Calls `onStall` once `ms` pass without a call of `feed`. */
export function startWatchdog(
  ms: number,
  onStall: () => void,
): { feed(): void; stop(): void } {
  let deadline = Date.now() + ms;
  let timer = setBackgroundTimeout(function check() {
    if (Date.now() >= deadline) onStall();
    else timer = setBackgroundTimeout(check, deadline - Date.now());
  }, ms);
  return {
    feed: () => void (deadline = Date.now() + ms),
    stop: () => clearTimeout(timer),
  };
}

/**
 * Settles like `promise`, or rejects as soon as `signal` aborts. The one in std
 * needs `Promise.withResolvers`, which Node 20 lacks.
 */
export function abortable<T>(
  promise: Promise<T>,
  signal: AbortSignal,
): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener("abort", abort);
    Promise.resolve(promise).then(resolve, reject)
      .finally(() => signal.removeEventListener("abort", abort));
  });
}

/** Settles like `promise`, or gives nothing after `ms`. */
export function within<T>(
  promise: Promise<T>,
  ms: number,
): Promise<T | undefined> {
  let timer: Timer;
  const late = new Promise<undefined>((resolve) =>
    timer = setTimeout(() => resolve(undefined), ms)
  );
  return Promise.race([promise, late]).finally(() => clearTimeout(timer));
}

/** A controller for whose signal many calls wait at once. Node would warn of a leak at the eleventh. */
export function sharedAbortController(): AbortController {
  const controller = new AbortController();
  if (!globalThis.Deno) {
    globalThis.process?.getBuiltinModule?.("node:events")
      ?.setMaxListeners(Infinity, controller.signal);
  }
  return controller;
}
