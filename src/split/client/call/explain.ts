// Words the errors of calls: first what the server said, then the likely cause.
import { printable } from "../../../internal/printable.ts";
import { isGatewayFailure } from "../../../internal/retry.ts";
import { type Call, splitQuery } from "../../wire/query.ts";

const LONGEST_QUOTE = 200;
const decoder = new TextDecoder();

/** Words an error envelope. */
export function explainRefusal(status: number, message: string): string {
  const causes = /^(Request|Response) index invalid$/.test(message)
    ? ". The transfer has expired, the server has restarted, or several " +
      "servers share this address but not a store. A full store may also have dropped it, " +
      "or a later call with its resumeKey may have taken it over"
    : "";
  return `The server answered ${status}: ${printable(message)}${causes}`;
}

/** Says what a reply without an envelope means, and what to change. */
export function explainForeignReply(
  where: string,
  call: Call,
  sentBytes: number,
  { status, headers, type }: Response,
  content: Uint8Array,
): string {
  if (type === "opaqueredirect" || (status >= 300 && status < 400)) {
    const target = splitQuery(headers.get("location") ?? "elsewhere").url;
    return `${where} redirects to ${printable(target)}: use the final URL`;
  }
  const [line] = decoder.decode(content.subarray(0, 1024)).trim().split(
    /[\r\n]/,
  );
  const quote = line && `: "${printable(line.slice(0, LONGEST_QUOTE))}"`;
  const cause = guessCause(call, sentBytes, status);
  return `${where} answered ${status} without an envelope${quote}` +
    (cause && `. ${cause}`);
}

function guessCause(call: Call, sentBytes: number, status: number): string {
  if (status === 408 || status === 429 || isGatewayFailure(status)) return "";
  if (status >= 500) return "Its handler, or a proxy before it, has failed";
  if (call.kind !== "packet" && call.kind !== "seal") {
    return "Route GET on this path to the same wrapper";
  }
  if (status === 413) {
    return `The packet had ${sentBytes} bytes: lower packetSize below the ` +
      "body limit of the proxy or server";
  }
  const advice = "Wrap its handler in withSplitRequests, or use fetch";
  if (status >= 400) {
    return "It has no such route, refuses the request, or does not speak " +
      "the split protocol";
  }
  const taken =
    call.kind === "seal" || call.count === 1 || call.count === Infinity
      ? "took the packet as an ordinary request"
      : `took ${call.index === 0 ? "the first packet" : "one packet"} of ` +
        `${call.count}, ${sentBytes} bytes, as the whole request: what it ` +
        "has kept is cut short";
  return `It does not speak the split protocol, and ${taken}. ${advice}`;
}
