// Makes the `Response` that the caller of `splitFetch` gets.
import { isNullBodyStatus } from "../../../internal/http.ts";
import { STATUS_TEXT } from "../../../internal/std.ts";
import type { Envelope } from "../../wire/envelope.ts";

const PLAIN_HEADERS = { "content-type": "text/plain; charset=utf-8" };

/** Gives the answer from `url`. A plain server tells neither its status nor its headers. */
export function makeResponse(
  url: string,
  { httpStatus: status = 200, headers }: Pick<
    Envelope,
    "httpStatus" | "headers"
  >,
  body: ReadableStream<Uint8Array> | Uint8Array | string | null,
): Response {
  const response = new Response(
    isNullBodyStatus(status) ? null : body as BodyInit,
    {
      status,
      statusText: STATUS_TEXT[status],
      headers: headers ?? PLAIN_HEADERS,
    },
  );
  return Object.defineProperty(response, "url", { value: url });
}
