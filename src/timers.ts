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
