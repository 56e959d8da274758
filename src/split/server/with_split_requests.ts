import { SplitError } from "../error.ts";
import { NoRoom } from "../store/rules.ts";
import { answerCall } from "./protocol.ts";
import {
  resolveSettings,
  type Settings,
  type SplitRequestsOptions,
} from "./options.ts";
import {
  isCall,
  isResumable,
  KEEPING_PREFIX,
  mayBeCall,
  parseKey,
  type Query,
  splitQuery,
} from "../wire/query.ts";
import { formatEnvelope } from "../wire/envelope.ts";

/**
 * Lets clients send requests to `handler`, and read its answers, in packets.
 * The handler sees one ordinary request, once. Requests without the protocol's
 * query parameters pass through untouched.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { splitFetch, withSplitRequests } from "@piecewise/http";
 *
 * await using server = Deno.serve(
 *   { hostname: "127.0.0.1", port: 0 },
 *   withSplitRequests(async (request) => {
 *     return Response.json((await request.bytes()).length);
 *   }),
 * );
 *
 * const response = await splitFetch(`http://127.0.0.1:${server.addr.port}/`, {
 *   method: "POST",
 *   body: new Uint8Array(3_000_000),
 * });
 * assertEquals(await response.json(), 3_000_000);
 * ```
 *
 * @param handler Any `Deno.serve` handler. Extra arguments are passed on to it.
 * @param options Limits, ids and storage.
 * @returns A handler with the same arguments.
 */
export function withSplitRequests<Rest extends unknown[]>(
  handler: (request: Request, ...rest: Rest) => Response | Promise<Response>,
  options: SplitRequestsOptions<Rest> = {},
): (request: Request, ...rest: Rest) => Response | Promise<Response> {
  if (typeof handler !== "function") {
    throw new TypeError("The handler must be a function");
  }
  const settings = resolveSettings(options);
  const { owner } = options;

  async function serveCall(
    request: Request,
    query: Query,
    rest: Rest,
  ): Promise<Response> {
    let key: string | undefined;
    try {
      key = parseKey(query);
      const caller = {
        owner: owner && await identify(() => owner(request, ...rest), settings),
        path: pathOf(query),
        key,
        limits: settings.limits,
        keepsAnswer: key?.startsWith(KEEPING_PREFIX) || isResumable(key),
      };
      return await answerCall(query, {
        ...settings,
        caller,
        request,
        handle: (whole) => handler(whole, ...rest),
      });
    } catch (error) {
      const { message, status } = toSplitError(error, settings);
      const keyed = key === undefined ? undefined : true;
      return formatEnvelope({ status: "error", message, keyed }, status);
    }
  }

  return (request, ...rest) => {
    if (mayBeCall(request.url) && request.method !== "OPTIONS") {
      const query = splitQuery(request.url);
      if (isCall(query)) {
        return outliveClient(serveCall(request, query, rest), rest);
      }
    }
    return handler(request, ...rest);
  };
}

/** On Workers, a call dies when its client hangs up, unless the host is asked. */
function outliveClient<T>(work: Promise<T>, rest: unknown[]): Promise<T> {
  for (const argument of rest as { waitUntil?(work: Promise<T>): void }[]) {
    if (typeof argument?.waitUntil === "function") argument.waitUntil(work);
  }
  return work;
}

/** A server builds the URL from the Host header, which may be anything. */
function pathOf({ url }: Query): string {
  try {
    return new URL(url).pathname;
  } catch {
    throw new SplitError("The request's Host is invalid", { status: 400 });
  }
}

async function identify(
  owner: () => string | Promise<string>,
  { report }: Settings,
): Promise<string> {
  try {
    // A missing header must share a quota, not escape it.
    return String(await owner());
  } catch (error) {
    report(error);
    throw new SplitError("The server could not identify the caller", {
      status: 500,
    });
  }
}

/** Whatever the protocol did not foresee comes from the store. */
function toSplitError(error: unknown, { report }: Settings): SplitError {
  if (error instanceof SplitError) return error;
  report(error);
  const problem = error instanceof NoRoom ? "has no room" : "is unavailable";
  return new SplitError(`The server's store ${problem}`, { status: 503 });
}
