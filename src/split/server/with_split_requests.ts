import { formatEnvelope } from "../wire/envelope.ts";
import {
  isCall,
  isResumable,
  KEEPING_PREFIX,
  mayBeCall,
  parseKey,
  type Query,
  splitQuery,
} from "../wire/query.ts";
import { Engine } from "../../engine/engine.ts";
import { needsBinding } from "../../engine/other_sites.ts";
import type { SplitRequestsOptions } from "../../engine/options.ts";
import { ArrivingPackets } from "./arriving_packets.ts";
import { replyToCall } from "./protocol.ts";

/** A raw reply of this size fits under Vercel's and Lambda's caps. */
const RAW_BYTES = 4_000_000;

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
  const engine = new Engine(handler, options);
  const arrivals = new ArrivingPackets();
  const longestBatch = options.responsePacketSize
    ? 1
    : Math.floor(RAW_BYTES / engine.settings.responsePacketSize);

  async function serveCall(
    request: Request,
    query: Query,
    rest: Rest,
  ): Promise<Response> {
    let key: string | undefined;
    try {
      key = parseKey(query);
      const keepsAnswer = key?.startsWith(KEEPING_PREFIX) || isResumable(key);
      const context = await engine.contextOf(request, rest, {
        key,
        keepsAnswer,
      });
      const { caller, limits } = context;
      // A resumable key may be used again, and its next transfer must not get the
      // ids that calls about this one still name. A bound answer's id is a secret.
      const needsRandomIds = limits.ids !== "random" && key !== undefined &&
        (isResumable(key) || needsBinding(request));
      return await replyToCall(query, {
        ...context,
        ...needsRandomIds &&
          { caller: { ...caller, limits: { ...limits, ids: "random" } } },
        arrivals,
        longestBatch,
      });
    } catch (error) {
      const { message, status } = engine.explain(error);
      const keyed = key === undefined ? undefined : true;
      return formatEnvelope({ status: "error", message, keyed }, status);
    }
  }

  return (request, ...rest) => {
    if (mayBeCall(request.url) && request.method !== "OPTIONS") {
      const query = splitQuery(request.url);
      if (isCall(query)) {
        return engine.outliveClient(serveCall(request, query, rest), rest);
      }
    }
    return handler(request, ...rest);
  };
}
