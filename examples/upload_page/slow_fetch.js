// Loopback is too quick to watch, so the demo holds packets back.

/** Gives a `fetch` whose bodies add up to no more than `bytesPerSecond()`. */
export function slowFetch(bytesPerSecond) {
  let freeAt = 0;
  let waiting = 0;
  return async (url, init) => {
    const bytes = init.body?.size ?? init.body?.length ?? 0;
    if (bytes === 0) return fetch(url, init);
    const now = performance.now();
    freeAt = (waiting++ > 0 ? Math.max(freeAt, now) : now) +
      bytes / bytesPerSecond() * 1000;
    await new Promise((resolve) => {
      setTimeout(resolve, freeAt - now);
      init.signal?.addEventListener("abort", resolve);
    });
    waiting--;
    return fetch(url, init);
  };
}
