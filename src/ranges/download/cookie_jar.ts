// Wraps tough-cookie. That package is large, so import this file only on demand.
// deno-lint-ignore-file no-import-prefix
import { CookieJar } from "npm:tough-cookie@6.1.1";

/** Keeps cookies by RFC 6265. */
export interface Jar {
  /** Takes a Set-Cookie that `url` sent, unless the rules reject it. */
  store(setCookie: string, url: URL): void;
  /** The `name=value` pairs to send to `url`. */
  pairsFor(url: URL): string[];
}

/** Makes an empty jar. */
export function createJar(): Jar {
  // Like browsers, a loose jar takes a cookie that has no name.
  const jar = new CookieJar(undefined, { looseMode: true });
  return {
    store: (setCookie, url) =>
      void jar.setCookieSync(setCookie, url.href, { ignoreError: true }),
    pairsFor: (url) =>
      jar.getCookiesSync(url.href).map((cookie) => cookie.cookieString()),
  };
}
