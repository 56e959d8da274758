// Tells which calls another site may have caused. SECURITY.md has the promises.
//
// Whoever writes a URL chooses its key, and the visitor's browser adds the
// visitor's cookies. The author's own server can make the other calls of that
// transfer, with any header but those cookies. So a key alone never shows that
// two calls have one sender. Where a browser may have added credentials to a
// stranger's call, they must not join what another call brought, and only a
// caller with the same credentials may find the answer that they earned.
import { isReadMethod } from "../internal/http.ts";
import { SplitError } from "./error.ts";
import { fingerprintOf } from "./fingerprint.ts";

type Call = Pick<Request, "method" | "url" | "headers">;

/**
 * `splitFetch` sets this on a GET wherever CORS lets it, to show that the GET is
 * no link. Nothing needs it: without it, the answer is merely bound.
 */
export const CLIENT_HEADER = "piecewise-client";

/** A browser answers these challenges by itself. Only a script sends a token. */
const AMBIENT_SCHEMES = /^(basic|digest|negotiate|ntlm)\b/i;

/**
 * A POST of one of these types needs no preflight. This matches more than
 * https://fetch.spec.whatwg.org/#cors-safelisted-request-header does, because
 * a link's `ping` sends `text/ping`, and browsers parse odd types differently.
 */
const SIMPLE_TYPES = /^\s*$|text\/|form-data|form-urlencoded/i;

/** The credentials that may have been added unasked, or an empty text if none. */
export function ambientCredentials({ method, headers }: Call): string {
  const authorization = headers.get("authorization") ?? "";
  // A site's service worker may add a token to every link that leads to the site.
  const mayBeLink = isReadMethod(method) && headers.has("sec-fetch-site") &&
    !headers.has("origin");
  const isAmbient = mayBeLink || AMBIENT_SCHEMES.test(authorization);
  return [headers.get("cookie"), isAmbient ? authorization : ""].join("\n")
    .trim();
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
export function mayBeBorrowed(call: Call): boolean {
  const { method, url, headers } = call;
  if (!ambientCredentials(call)) return false;
  // Even the site's own scripts follow links that strangers wrote, as routers
  // and service workers do. Over plain HTTP a link carries no mark at all.
  if (isReadMethod(method)) return true;
  const site = headers.get("sec-fetch-site");
  if (site !== null) return site !== "same-origin";
  // With any other method, a browser names the page's origin.
  const origin = headers.get("origin");
  return origin !== null && origin !== new URL(url).origin;
}

/** Ties an answer to the credentials that earned it. It is stored as JSON. */
export interface Binding {
  /** The fingerprint of those credentials. */
  credentials: string;
  /** Whether only the reply to the call with those credentials tells the answer's id. */
  isIdSecret: boolean;
}

/**
 * Whether the answer to `call` must be bound. It need not be if the call's author
 * can read the reply anyway, which a preflight or our client's header has shown.
 */
export function needsBinding(call: Call): boolean {
  const { method, headers } = call;
  if (!mayBeBorrowed(call)) return false;
  const isSimple = isReadMethod(method) ||
    (method === "POST" && SIMPLE_TYPES.test(headers.get("content-type") ?? ""));
  return isSimple && !headers.has(CLIENT_HEADER);
}

/** The fingerprint of a call's ambient credentials. */
export function credentialsPrint(call: Call): Promise<string> {
  return fingerprintOf([ambientCredentials(call)]);
}

/**
 * Throws unless the caller may read a bound answer. The site that borrowed the
 * credentials has the key, but neither them nor any reply to the browser. So a
 * call that `namesId` has shown that it is the browser's, whatever its cookies.
 */
export async function checkBinding(
  { credentials, isIdSecret }: Binding,
  namesId: boolean,
  context: { request: Request; isOwnedByCredentials(): Promise<boolean> },
): Promise<void> {
  if (namesId && isIdSecret) return;
  if (credentials === await credentialsPrint(context.request)) return;
  if (await context.isOwnedByCredentials()) return;
  throw new SplitError(
    "The handler was run for other cookies or another login, so its answer is " +
      "withheld. The server's option owner lets a user's cookies change",
    { status: 400 },
  );
}
