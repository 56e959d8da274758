// Which secrets go with a request. None ever leaves the origin that it is for.
import type { Jar } from "./cookie_jar.ts";
import type { Settings } from "./options.ts";

const SECRET_HEADERS = ["authorization", "cookie", "proxy-authorization"];

/** The caller's headers, and the passwords and cookies met on the way. */
export class Credentials {
  #settings: Settings;
  /** An Authorization for each origin whose URL had a user. */
  #logins = new Map<string, string>();
  /** Each origin has its own jar, as a shared jar would ignore port and scheme. */
  #jars = new Map<string, Jar>();

  constructor(settings: Settings) {
    this.#settings = settings;
    this.takeLogin(settings.url);
  }

  /** Keeps the user and password of `url` for its origin, and gives the URL without them. */
  takeLogin(url: URL): URL {
    if (url.username || url.password) {
      const login = `${url.username}:${url.password}`.replace(
        /%([\da-f]{2})/gi,
        (_, hex) => String.fromCharCode(parseInt(hex, 16)),
      );
      this.#logins.set(url.origin, `Basic ${btoa(login)}`);
    }
    const bare = new URL(url);
    bare.username = bare.password = bare.hash = "";
    return bare;
  }

  /** Keeps the cookies of a response from `url`. */
  async takeCookies(url: URL, headers: Headers): Promise<void> {
    if (!headers.has("set-cookie")) return;
    const { createJar } = await import("./cookie_jar.ts");
    const jar = this.#jars.get(url.origin) ?? createJar();
    this.#jars.set(url.origin, jar);
    for (const cookie of headers.getSetCookie()) jar.store(cookie, url);
  }

  /** The headers for a request to `url`. */
  headersFor(url: URL): Headers {
    const headers = new Headers(this.#settings.headers);
    if (url.origin !== this.#settings.url.origin) {
      for (const name of SECRET_HEADERS) headers.delete(name);
    }
    const login = this.#logins.get(url.origin);
    if (login && !headers.has("authorization")) {
      headers.set("authorization", login);
    }
    const pairs = this.#jars.get(url.origin)?.pairsFor(url) ?? [];
    if (pairs.length > 0) {
      // A server that renews the caller's cookie must not get the old one too.
      const renewed = new Set(pairs.map(nameOf));
      const own = (headers.get("cookie")?.split(/;\s*/) ?? [])
        .filter((pair) => pair && !renewed.has(nameOf(pair)));
      headers.set("cookie", [...own, ...pairs].join("; "));
    }
    return headers;
  }
}

function nameOf(pair: string): string {
  return pair.split("=", 1)[0].trim();
}
