// Tells which calls another site may have caused. SECURITY.md has the promises.
//
// Whoever writes a URL chooses its key, and the visitor's browser adds the
// visitor's cookies. The author's own server can make the other calls of that
// transfer, with any header but those cookies. So a key alone never shows that
// two calls have one sender. Where a browser may have added credentials to a
// stranger's call, they must not join what another call brought, and only a
// caller with the same credentials may find the answer that they earned.
import { SplitError } from "./error.ts";
import { fingerprintOf } from "./fingerprint.ts";

type Call = Pick<Request, "method" | "url" | "headers">;

/** A browser answers these challenges by itself. Only a script sends a token. */
const AMBIENT_SCHEMES = /^(basic|digest|negotiate|ntlm)\b/i;

/**
 * A POST of one of these types needs no preflight. This matches more than
 * https://fetch.spec.whatwg.org/#cors-safelisted-request-header does, because
 * a link's `ping` sends `text/ping`, and browsers parse odd types differently.
 */
const SIMPLE_TYPES = /^\s*$|text\/|form-data|form-urlencoded/i;

/** The credentials that a browser adds unasked, or an empty text if none. */
export function ambientCredentials(headers: Headers): string {
  const authorization = headers.get("authorization") ?? "";
  const login = AMBIENT_SCHEMES.test(authorization) ? authorization : "";
  return `${headers.get("cookie") ?? ""}\n${login}`.trim();
}

/**
 * Throws a 403 for a call that a browser marks as a link, an image or a form.
 * No client is one of these. Browsers mark calls only on HTTPS and localhost.
 */
export function refuseUnlessScripted({ headers }: Call): void {
  const mode = headers.get("sec-fetch-mode") ?? "cors";
  if (mode === "cors" || mode === "same-origin") return;
  throw new SplitError(
    "A link, an image or a form cannot send a request in pieces: " +
      "Sec-Fetch-Mode must be cors or same-origin",
    { status: 403 },
  );
}

/** Whether a browser may have added its credentials to another site's call. */
export function mayBeBorrowed({ method, url, headers }: Call): boolean {
  if (!ambientCredentials(headers)) return false;
  // Even the site's own scripts follow links that strangers wrote, as routers
  // and service workers do. Over plain HTTP a link carries no mark at all.
  if (method === "GET" || method === "HEAD") return true;
  const site = headers.get("sec-fetch-site");
  if (site !== null) return site !== "same-origin";
  // With any other method, a browser names the page's origin.
  const origin = headers.get("origin");
  return origin !== null && origin !== new URL(url).origin;
}

/**
 * Gives the fingerprint of the credentials to which the answer to `call` must
 * be bound. Gives nothing if the call's author can read the reply anyway, which
 * a preflight has shown, or if no credentials can have been borrowed.
 */
export async function bindingFor(call: Call): Promise<string | undefined> {
  const { method, headers } = call;
  const isSimple = method === "GET" || method === "HEAD" ||
    (method === "POST" && SIMPLE_TYPES.test(headers.get("content-type") ?? ""));
  if (isSimple && mayBeBorrowed(call)) return await credentialsPrint(call);
}

/** The fingerprint of a call's ambient credentials. */
export function credentialsPrint({ headers }: Call): Promise<string> {
  return fingerprintOf([ambientCredentials(headers)]);
}
