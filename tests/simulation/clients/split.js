import { cut } from "../../support/bytes.js";
import { toResponse } from "../network.js";

/** Sends a request with the real `splitFetch`. */
export async function sendSplit(
  { world, source, request, planned, url, headers, signal, call },
) {
  const { job, body } = request;
  const { source: kind, ...options } = job.options;
  const chunkBytes = world.random.between(body.length / 5 + 1, body.length + 1);
  const response = await source.splitFetch(url, {
    ...options,
    method: job.method,
    headers: {
      ...headers,
      "content-type": job.type,
      ...kind === "stream with length" && { "content-length": body.length },
    },
    body: kind === "bytes"
      ? body
      : ReadableStream.from(cut(body.slice(), chunkBytes)),
    packetSize: job.packetSize,
    signal,
    fetch: async (url, { method, headers, body, signal }) => {
      if (body instanceof Blob) body = await body.bytes();
      // A late copy must have the bytes as they were when the call was made.
      const message = { url, method, headers, body: body?.slice() };
      return toResponse(await call(message, signal));
    },
  });
  if (planned.readsAfterMs > 0) await world.sleep(planned.readsAfterMs, signal);
  const bytes = await response.bytes();
  return { status: response.status, headers: response.headers, bytes };
}
