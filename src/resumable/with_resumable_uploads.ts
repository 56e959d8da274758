import { checkCallback, checkLimit } from "../internal/check_option.ts";
import { Engine } from "../engine/engine.ts";
import type { SplitRequestsOptions } from "../engine/options.ts";
import { canResume, keepsReceipts } from "../stores/conventions.ts";
import { asFailure, disarm, forbidCaching, reply } from "./answer.ts";
import { replyToUploadCall } from "./calls.ts";
import { type Offer, offerOf } from "./dialect.ts";
import { discover } from "./discover.ts";
import { parsePublicUrl } from "./location.ts";
import { isBareRead, recognise, type UploadCall } from "./recognise.ts";
import { CallQueue } from "./call_queue.ts";

/** Options for {@linkcode withResumableUploads}: those of `withSplitRequests` that apply, and three more. */
export interface ResumableUploadsOptions<Rest extends unknown[] = unknown[]>
  extends Omit<SplitRequestsOptions<Rest>, "responsePacketSize" | "ids"> {
  /**
   * The body limit of a proxy in front. Clients of the draft are told of it, and
   * a request that declares more is refused.
   * @default {Infinity}
   */
  maxAppendBytes?: number;
  /**
   * The endpoint as clients see it, which makes `Location` absolute. If it has no
   * query, it gets the creating request's. Where a function gives nothing,
   * `Location` stays relative.
   */
  publicUrl?:
    | string
    | URL
    | ((
      request: Request,
      ...rest: Rest
    ) => string | URL | undefined | Promise<string | URL | undefined>);
  /**
   * Sends an interim response on this host. A client of the draft then learns an
   * upload's URL from a 104, and can resume a creation that was cut.
   */
  sendInterim?: (
    status: number,
    headers: Record<string, string>,
    ...rest: Rest
  ) => unknown;
}

/**
 * Lets clients of tus 1.0, or of the IETF's resumable uploads, send requests to
 * `handler`. The handler sees one ordinary request, once, when all of it has
 * arrived, or again as `rerunOn` allows. Other requests pass through untouched.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { withResumableUploads } from "@piecewise/http";
 *
 * let received = "";
 * await using server = Deno.serve(
 *   { hostname: "127.0.0.1", port: 0 },
 *   withResumableUploads(async (request) => {
 *     received = await request.text();
 *     return new Response("Thank you");
 *   }),
 * );
 *
 * const created = await fetch(`http://127.0.0.1:${server.addr.port}/files`, {
 *   method: "POST",
 *   headers: { "tus-resumable": "1.0.0", "upload-length": "5" },
 * });
 * await created.body?.cancel();
 * const sent = await fetch(new URL(created.headers.get("location")!, created.url), {
 *   method: "PATCH",
 *   headers: {
 *     "tus-resumable": "1.0.0",
 *     "upload-offset": "0",
 *     "content-type": "application/offset+octet-stream",
 *   },
 *   body: "Hello",
 * });
 * await sent.body?.cancel();
 * assertEquals(received, "Hello");
 * ```
 *
 * @param handler Any `Deno.serve` handler. Extra arguments are passed on to it.
 * @param options Limits and storage.
 * @returns A handler with the same arguments.
 */
export function withResumableUploads<Rest extends unknown[]>(
  handler: (request: Request, ...rest: Rest) => Response | Promise<Response>,
  options: ResumableUploadsOptions<Rest> = {},
): (request: Request, ...rest: Rest) => Response | Promise<Response> {
  const engine = new Engine(handler, options);
  if (!canResume(engine.settings.store)) {
    throw new TypeError(
      "Option store must have the steps inspect, takeOver and seal",
    );
  }
  const offer: Offer = offerOf(engine.settings.limits, {
    hasOwners: options.owner !== undefined,
    maxAppendBytes: checkLimit(
      "maxAppendBytes",
      options.maxAppendBytes ?? Infinity,
    ),
  });
  const { publicUrl, sendInterim } = options;
  if (publicUrl !== undefined && typeof publicUrl !== "function") {
    parsePublicUrl(publicUrl);
  }
  checkCallback("sendInterim", sendInterim);
  const queue = new CallQueue();
  const leavesReceipt = keepsReceipts(engine.settings.store);

  async function serveCall(
    call: UploadCall,
    request: Request,
    rest: Rest,
  ): Promise<Response> {
    const { dialect, id, method } = call;
    // Only X-HTTP-Method-Override leads here. The handler is left out, since it would see a POST.
    if (method === "OPTIONS") {
      return discover(request, () => reply(204, {}), offer);
    }
    try {
      dialect.checkVersion(request.headers, method);
      // No `splitKey` has a colon, so a shared store keeps the two wrappers' transfers apart.
      const secret = { key: `upload:${id}`, keepsAnswer: true, leavesReceipt };
      const context = await engine.contextOf(request, rest, secret);
      return await replyToUploadCall(call, {
        ...context,
        dialect,
        offer,
        queue,
        beforeUpload: context.beforeUpload && (async (head) => {
          const verdict = await context.beforeUpload!(head);
          // These clients take a 2xx for a created or finished upload, and follow a 3xx.
          return verdict && verdict.status >= 200
            ? asFailure(verdict, 403)
            : verdict;
        }),
        publicUrl: () =>
          typeof publicUrl === "function"
            ? publicUrl(request, ...rest)
            : publicUrl,
        sendInterim: sendInterim &&
          ((status, headers) => sendInterim(status, headers, ...rest)),
      });
    } catch (error) {
      return dialect.refuse(engine.explain(error), method, offer);
    }
  }

  return (request, ...rest) => {
    if (request.method === "OPTIONS") {
      return discover(request, () => handler(request, ...rest), offer);
    }
    const call = recognise(request);
    if (!call) return handler(request, ...rest);
    let replied = serveCall(call, request, rest);
    if (!call.creates) replied = replied.then(forbidCaching);
    if (isBareRead(request)) replied = replied.then(disarm);
    return engine.outliveClient(replied, rest);
  };
}
