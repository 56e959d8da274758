// Joins the head that created an upload with the call that starts its run.
import { joinHeads, PACKET_HEADERS, type RequestHead } from "../engine/head.ts";
import { refuseUnlessScripted } from "../engine/other_sites.ts";
import { PROTOCOL_HEADERS } from "./head.ts";
import { isBareRead } from "./recognise.ts";

/** These describe the file, so only the creating call gives them. */
const FILE_HEADERS = /^(content-|upload-metadata$)/;

/**
 * Gives the handler's head, if `request` may start the run of an upload that was
 * `created` so. Throws a 403 if it may not.
 */
export function headForRun(
  created: RequestHead,
  request: Request,
): RequestHead {
  refuseUnlessScripted(request);
  const headers = new Headers([
    ...created.headers.filter(([name]) => FILE_HEADERS.test(name)),
    ...[...request.headers].filter(([name]) =>
      !FILE_HEADERS.test(name) && !PROTOCOL_HEADERS.test(name) &&
      !PACKET_HEADERS.test(name)
    ),
  ]);
  // A call with a header of the protocol has passed a preflight, so its sender
  // could have created an upload by POST.
  const method = isBareRead(request) || request.method === created.method
    ? request.method
    : "POST";
  return joinHeads(created, {
    method,
    url: request.url,
    headers: [...headers],
  });
}
