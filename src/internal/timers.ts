// Timers that never keep a process alive.

/** The handle of a timer, which differs between runtimes. */
export type Timer = ReturnType<typeof setTimeout>;

/** A longer delay overflows `setTimeout` and fires at once. */
const LONGEST_DELAY_MS = 2 ** 31 - 1;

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
