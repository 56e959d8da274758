// Undoes an answer's Content-Encoding, because packets are cut from decoded bytes.
import { CodingSampler } from "../internal/coding_sampler.ts";
import { decompress } from "../internal/decompress.ts";
import { ignore } from "../internal/errors.ts";
import { codingOf } from "../internal/http.ts";
import {
  dropEncodedFields,
  formatOfBody,
  labelOf,
} from "../internal/judge_coding.ts";
import { leaveQueue, waitForTurn } from "./sample_queue.ts";

/** A handler's answer as `fetch` would read it, with headers that fit. */
export async function decodeAnswer(
  response: Response,
  signal: AbortSignal,
): Promise<{ headers: Headers; body: ReadableStream<Uint8Array> | null }> {
  const label = labelOf(response);
  if (!label) return response;
  const reader = response.body!.getReader();
  const cancel = (reason?: unknown): void => {
    leaveQueue(label);
    reader.cancel(reason).catch(ignore);
  };
  if (signal.aborted) cancel();
  signal.addEventListener("abort", () => cancel());
  const sampler = new CodingSampler(
    label,
    () => undecided(label.coding),
    () => waitForTurn(label),
  );
  let ready: Uint8Array[] = [];
  let ended = false;
  async function fill(): Promise<void> {
    while (ready.length === 0 && !ended) {
      const chunk = await readBytes(reader);
      ended = !chunk;
      ready = await (chunk ? sampler.push(chunk) : sampler.end());
    }
  }
  try {
    await fill();
    const format = formatOfBody(codingOf(response.headers)!, ready[0]);
    const body = new ReadableStream<Uint8Array>({
      async pull(controller) {
        // The turn lasts until the sample has been passed on.
        if (ready.length <= 1) leaveQueue(label);
        await fill();
        if (ready.length > 0) controller.enqueue(ready.shift()!);
        else controller.close();
      },
      cancel,
    }, { highWaterMark: 0 });
    const { isEncoded } = sampler;
    if (isEncoded && !format) return { headers: response.headers, body };
    const headers = new Headers(response.headers);
    dropEncodedFields(headers);
    headers.delete("content-length");
    return { headers, body: isEncoded ? decompress(body, format!) : body };
  } catch (error) {
    cancel();
    throw error;
  }
}

function undecided(coding: string): TypeError {
  return new TypeError(
    `Cannot tell whether fetch has undone the answer's Content-Encoding ${coding}. ` +
      "If it has, remove that header; if not, return a copy without Date",
  );
}

/** The next chunk of a handler's body, or nothing at its end. */
export async function readBytes(
  reader: ReadableStreamDefaultReader<Uint8Array>,
): Promise<Uint8Array | undefined> {
  const { done, value } = await reader.read();
  if (done || value instanceof Uint8Array) return value;
  throw new TypeError("The handler's body must be a stream of Uint8Array");
}
