// Tells where clients reach an endpoint of resumable uploads, for `Location`.
import { parseParameters } from "../../multipart/headers/parameters.ts";
import { httpUrl, UsageError } from "../arguments.ts";

/** Gives the option `publicUrl`. Where that gives nothing, `Location` is relative. */
export function publicUrlFor(
  given: string | undefined,
  trustsProxy: boolean,
): (request: Request) => string | undefined {
  if (given === undefined) {
    return (request) => trustsProxy ? forwardedUrl(request) : undefined;
  }
  const url = httpUrl(given, "--public-url");
  if (url.search || url.hash || url.username || url.password) {
    throw new UsageError(
      "--public-url must have no query, fragment or credentials",
    );
  }
  return (request) =>
    url.pathname === "/"
      ? url.origin + new URL(request.url).pathname
      : url.href;
}

/** A guess at the scheme or the host could be wrong where a relative URL is right. */
function forwardedUrl({ url, headers }: Request): string | undefined {
  // The first entry of a list is from the proxy that the client called.
  const first = (name: string): string =>
    headers.get(name)?.split(",")[0].trim() ?? "";
  const { parameters } = parseParameters(`;${first("forwarded")}`);
  const scheme = first("x-forwarded-proto") || parameters.get("proto") || "";
  const host = first("x-forwarded-host") || parameters.get("host") || "";
  const base = URL.parse(`${scheme}://${host}`);
  if (!base || !/^https?:$/.test(base.protocol)) return undefined;
  if (!/:\d+$/.test(host)) base.port = first("x-forwarded-port");
  base.pathname = first("x-forwarded-prefix").replace(/\/$/, "") +
    new URL(url).pathname;
  return base.origin + base.pathname;
}
