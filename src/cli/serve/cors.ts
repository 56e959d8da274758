// `--cors`: lets pages of other origins read every reply, the protocols' own included.
import { show } from "../../internal/check_option.ts";
import { UsageError } from "../arguments.ts";
import type { Handler } from "./listen.ts";

const ANY = "*";
/** The longest that Chromium remembers a preflight. */
const PREFLIGHT_SECONDS = 7200;

/** Gives a wrapper that admits these origins. Throws if one is malformed. */
export function corsFor(given: string[]): (handler: Handler) => Handler {
  const origins = new Set(given.map(readOrigin));
  if (origins.size === 0) return (handler) => handler;
  return (handler) => async (request, info) => {
    // An upgraded request can no longer be read.
    const origin = request.headers.get("origin");
    const allowed = origin && [origin, ANY].find((name) => origins.has(name));
    const preflight = allowed && answerPreflight(request);
    const response = preflight || await handler(request, info);
    if (response.status === 101) return response;
    if (allowed && !preflight) expose(response.headers);
    if (allowed) admit(response.headers, allowed);
    response.headers.append("vary", "Origin");
    return response;
  };
}

/** Spells an origin as browsers do. Apps have schemes of their own, such as `capacitor:`. */
function readOrigin(text: string): string {
  if (text === ANY) return text;
  const url = URL.parse(text);
  const origin = `${url?.protocol}//${url?.host}`;
  const isBare = url?.host && url.href.replace(/\/$/, "") === origin;
  if (isBare && !/[*,]/.test(origin)) return origin;
  throw new UsageError(
    `--cors must be "*" or one origin, such as https://example.com: got ${
      show(text)
    }`,
  );
}

function answerPreflight({ method, headers }: Request): Response | undefined {
  const asked = headers.get("access-control-request-method");
  if (method !== "OPTIONS" || asked === null) return undefined;
  return new Response(null, {
    status: 204,
    headers: {
      "access-control-allow-methods": asked,
      "access-control-allow-headers":
        headers.get("access-control-request-headers") ?? "",
      "access-control-max-age": String(PREFLIGHT_SECONDS),
    },
  });
}

/** Headers are listed by name, because `*` does not count in a request with cookies. */
function expose(headers: Headers): void {
  for (const name of [...headers.keys()]) {
    if (name.startsWith("access-control-")) headers.delete(name);
  }
  headers.set("access-control-expose-headers", [...headers.keys()].join(", "));
}

function admit(headers: Headers, origin: string): void {
  headers.set("access-control-allow-origin", origin);
  if (origin !== ANY) headers.set("access-control-allow-credentials", "true");
}
