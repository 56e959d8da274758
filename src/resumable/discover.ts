// Replies to OPTIONS, which may be a CORS preflight for the application or a client's question about limits.
import { ignore } from "../internal/errors.ts";
import type { Offer } from "./dialect.ts";
import { BODY_TYPE, uploadLimit } from "./draft.ts";
import { tusOffer } from "./tus.ts";

/** These statuses show that the application does not handle OPTIONS. */
const UNHANDLED = [400, 404, 405, 501];

/** Gives the application's answer, with the headers of both protocols. */
export async function discover(
  request: Request,
  handle: () => Response | Promise<Response>,
  offer: Offer,
): Promise<Response> {
  const answer = await handle();
  const isPreflight = request.headers.has("access-control-request-method");
  const isUnhandled = !isPreflight && UNHANDLED.includes(answer.status);
  if (isUnhandled) answer.body?.cancel().catch(ignore);
  const response = isUnhandled
    ? new Response(null, { status: 204 })
    : new Response(answer.body, answer);
  const added = { ...tusOffer(offer), "upload-limit": uploadLimit(offer) };
  for (const [name, value] of Object.entries(added)) {
    response.headers.set(name, value);
  }
  // Interop version 8 asks for this. The application may have types of its own.
  response.headers.append("accept-patch", BODY_TYPE);
  return response;
}
