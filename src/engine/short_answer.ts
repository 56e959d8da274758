// An answer that is not stored, because it only says that a request was not taken:
// the refusal of `beforeUpload`, or a status of `rerunOn`.
import { ignore } from "../internal/errors.ts";
import { GrowingBuffer } from "../internal/growing_buffer.ts";
import { isNullBodyStatus } from "../internal/http.ts";
import { decodeAnswer, readBytes } from "./decode_answer.ts";

/** Such an answer travels in one reply, so a longer body is cut here. */
const LONGEST_BODY = 1_000_000;

/** An answer that is held in memory. */
export interface ShortAnswer {
  httpStatus: number;
  headers: [string, string][];
  body: Uint8Array<ArrayBuffer>;
}

/** Reads `response`. Its status counts even if its body breaks off. */
export async function readShortAnswer(
  response: Response,
  signal: AbortSignal = new AbortController().signal,
): Promise<ShortAnswer> {
  const buffer = new GrowingBuffer();
  let { headers } = response;
  let reader: ReadableStreamDefaultReader<Uint8Array> | undefined;
  const cancel = (): void => void reader?.cancel().catch(ignore);
  signal.addEventListener("abort", cancel);
  try {
    const decoded = await decodeAnswer(response, signal);
    [headers, reader] = [decoded.headers, decoded.body?.getReader()];
    while (reader && buffer.length < LONGEST_BODY) {
      const chunk = await readBytes(reader);
      if (!chunk) break;
      buffer.push(chunk.subarray(0, LONGEST_BODY - buffer.length));
    }
  } catch {
    // The body only explains the status, so what has come of it will do.
  }
  cancel();
  return {
    httpStatus: response.status,
    headers: [...headers].filter(([name]) => name !== "content-length"),
    body: buffer.take(),
  };
}

/** Makes a `Response` of it again, whose headers can be changed. */
export function toResponse(
  { httpStatus: status, headers, body }: ShortAnswer,
): Response {
  return new Response(isNullBodyStatus(status) ? null : body, {
    status,
    headers,
  });
}
