import { hidePasswords } from "../../internal/errors.ts";
import { readAnswer } from "./answer/read_answer.ts";
import { type Body, checkReadable } from "./body/body.ts";
import { openBody } from "./body/open_body.ts";
import { isBrowser } from "./browser.ts";
import { Endpoint } from "./call/endpoint.ts";
import { CarriedResponse } from "./call/failure.ts";
import { resolveSettings, type SplitFetchOptions } from "./options.ts";
import { sendRequest } from "./request/send_request.ts";

/**
 * Like `fetch`, but sends the request and reads the answer in packets, from a
 * server that speaks the split protocol.
 *
 * The body is sent as it is read. Only a server that needs the count of packets
 * first makes it buffer a stream that has no `Content-Length` header. Unlike
 * `fetch`, it does not copy a buffer that it is given: leave the buffer unchanged
 * until the promise settles.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { splitFetch, withSplitRequests } from "@piecewise/http";
 *
 * await using server = Deno.serve(
 *   { hostname: "127.0.0.1", port: 0 },
 *   withSplitRequests((request) => new Response(request.body, { status: 201 })),
 * );
 *
 * const response = await splitFetch(`http://127.0.0.1:${server.addr.port}/`, {
 *   method: "POST",
 *   body: "three small packets",
 *   packetSize: 8,
 * });
 * assertEquals(response.status, 201);
 * assertEquals(await response.text(), "three small packets");
 * ```
 *
 * @param input The URL or `Request`, as for `fetch`.
 * @param options All of `fetch`'s options, and the transfer's.
 * @returns The handler's answer, a refusal by the server's `beforeUpload`, or a 401
 * or 403 from whatever guards the server.
 * @throws {SplitError} If the transfer fails.
 */
export async function splitFetch(
  input: string | URL | Request,
  options: SplitFetchOptions = {},
): Promise<Response> {
  const { settings, init: { body: given, ...init } } = resolveSettings(options);
  const request = makeRequest(input, init);
  const { method, url, headers, signal } = request;
  signal.throwIfAborted();
  if (given != null && (method === "GET" || method === "HEAD")) {
    throw new TypeError(`A ${method} request cannot have a body`);
  }
  // The reply to HEAD has no room for an envelope, and servers pass OPTIONS on.
  if (method === "HEAD" || method === "OPTIONS") {
    const { fetch } = settings;
    return await fetch(url, { ...init, method, headers, signal, body: given });
  }

  const endpoint = new Endpoint(request, init, settings.fetch);
  let body: Body | undefined;
  try {
    if (given instanceof Blob && isBrowser()) await checkReadable(given);
    body = openBody(given ?? request.body, endpoint.headers, signal);
    return await readAnswer(await sendRequest(endpoint, body, settings));
  } catch (error) {
    body?.cancel();
    if (error instanceof CarriedResponse) return error.response;
    throw error;
  }
}

/** Like `new Request`, but hides the password that a runtime quotes when it refuses a URL. */
function makeRequest(
  input: string | URL | Request,
  init: RequestInit,
): Request {
  try {
    return new Request(input, init);
  } catch (error) {
    const { message } = error as Error;
    const hidden = hidePasswords(message);
    throw hidden === message ? error : new TypeError(hidden);
  }
}
