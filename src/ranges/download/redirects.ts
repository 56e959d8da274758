// Follows redirects. `fetch` would forget cookies and a URL's password.
import { ignore } from "../../internal/errors.ts";
import { DownloadError } from "../error.ts";
import type { Credentials } from "./credentials.ts";

const REDIRECTS = [301, 302, 303, 307, 308];
/** The limit of `fetch`. */
const MAX_REDIRECTS = 20;

/** Gives the response at the end of the redirects, with its final `url`. */
export async function followRedirects(
  url: URL,
  credentials: Credentials,
  send: (url: URL, headers: Headers) => Promise<Response>,
): Promise<Response> {
  for (let count = 0;; count++) {
    const response = await send(url, credentials.headersFor(url));
    try {
      // The caller's own `fetch` may have followed some already.
      const reached = response.redirected && URL.parse(response.url);
      if (reached) url = credentials.takeLogin(reached);
      await credentials.takeCookies(url, response.headers);
      const { status, headers } = response;
      if (!REDIRECTS.includes(status) || !headers.has("location")) {
        const final = { value: url.href, configurable: true };
        return Object.defineProperty(response, "url", final);
      }
      if (count === MAX_REDIRECTS) {
        throw refusal(url, status, `more than ${MAX_REDIRECTS} times`);
      }
      url = credentials.takeLogin(targetOf(response, url));
    } catch (error) {
      discard(response);
      throw error;
    }
    discard(response);
  }
}

/** Frees the connection of a response that will not be read. */
export function discard(response: Response): void {
  response.body?.cancel().catch(ignore);
}

function targetOf({ status, headers }: Response, from: URL): URL {
  // A header has a character for each byte, which `URL` would encode once more.
  const location = headers.get("location")!.replace(
    /[\x80-\xff]/g,
    (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`,
  );
  const target = URL.parse(location, from);
  if (!target) throw refusal(from, status, "to a malformed URL");
  if (/^https?:$/.test(target.protocol)) return target;
  const problem =
    `to a URL that starts with ${target.protocol} and is not HTTP`;
  throw refusal(from, status, problem);
}

/** The error carries the redirect's status, so that the request is not retried. */
function refusal(from: URL, status: number, problem: string): DownloadError {
  const message = `The server at ${from.host} redirects ${problem}`;
  return new DownloadError("status", message, { status });
}
