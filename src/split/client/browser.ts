// What the client must know of a browser, whose `fetch` differs from a server's.

/** How many connections a browser opens to one HTTP/1.1 host. */
export const BROWSER_CONNECTIONS = 6;

/** Whether this is a page, or one of its workers. */
export function isBrowser(): boolean {
  return "isSecureContext" in globalThis;
}

/** Whether a reply from `url` without CORS headers would look like a network error. */
export function isCrossOrigin(url: string): boolean {
  const { origin } = globalThis as { origin?: string };
  return isBrowser() && origin !== new URL(url).origin;
}
