// Lets only a few answers at a time hold a long sample, to bound a crowd's memory.

const MOST_AT_ONCE = 2;
/** A turn lapses, so that a stalled or slow answer cannot block the rest. */
const TURN_MS = 2000;
const POLL_MS = 10;

/** The answers in order of arrival, each with the end of its turn once that has begun. */
const queue = new Map<object, number | undefined>();

/** Joins the queue, and settles at the turn of `answer` or once it has left. */
export async function waitForTurn(answer: object): Promise<void> {
  queue.set(answer, undefined);
  // Each answer polls, because workerd ends a request that only waits for another.
  while (queue.has(answer) && !hasTurn(answer)) {
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
}

/** Ends the turn or the wait of `answer`, if it has one. */
export function leaveQueue(answer: object): void {
  queue.delete(answer);
}

function hasTurn(answer: object): boolean {
  const now = performance.now();
  let ahead = 0;
  for (const [other, endsAt = now + TURN_MS] of queue) {
    queue.set(other, endsAt);
    if (other === answer) break;
    if (endsAt < now) queue.delete(other);
    else if (++ahead === MOST_AT_ONCE) return false;
  }
  return true;
}
