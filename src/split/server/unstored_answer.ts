// Replies that carry an answer which is not stored: docs/protocol.md has their forms.
import type { KeptRequest } from "../../engine/run_handler.ts";
import type { ShortAnswer } from "../../engine/short_answer.ts";
import { isUtf8, toBase64 } from "../../internal/bytes.ts";
import { type Envelope, formatEnvelope } from "../wire/envelope.ts";
import { isResumable } from "../wire/query.ts";
import type { SplitContext } from "./context.ts";

/** Tells of a refusal by `beforeUpload`, in the form in which a handler's answer comes. */
export function sendRefusal(
  answer: ShortAnswer,
  { caller: { key } }: SplitContext,
): Response {
  const { httpStatus, headers, body: packet } = answer;
  const isText = isUtf8(packet);
  // A client of 0.2.0 that resumes would not look at a success, and a plain one cannot take binary.
  if (isResumable(key) || (key === undefined && !isText)) {
    const message = `The server refused the request with ${httpStatus}`;
    const error = { status: "error", message, ...carry(answer, key) } as const;
    return formatEnvelope(error, 400);
  }
  return formatEnvelope({
    status: "success",
    // A plain client may send its other packets to this id, so no transfer may have it.
    id: -1,
    currentPacket: 0,
    maxPackets: 1,
    packet,
    ...key !== undefined &&
      {
        keyed: true,
        httpStatus,
        headers,
        ...!isText && { encoding: "base64" },
      },
  });
}

/** Tells that the request awaits another run. Every client knows that a 503 may be repeated. */
export function sendKept(
  { requestId: id, answer }: KeptRequest,
  { caller: { key } }: SplitContext,
): Response {
  const message =
    `The handler answered ${answer.httpStatus}. The request is kept for another try`;
  const error = {
    status: "error",
    message,
    id,
    ...carry(answer, key),
  } as const;
  const reply = formatEnvelope(error, 503);
  const wait = new Headers(answer.headers).get("retry-after");
  if (wait !== null) reply.headers.set("retry-after", wait);
  return reply;
}

function carry(
  { body, ...head }: ShortAnswer,
  key: string | undefined,
): Pick<Envelope, "keyed" | "answer"> {
  if (key === undefined) return {};
  return { keyed: true, answer: { ...head, body: toBase64(body) } };
}
