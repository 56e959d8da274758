import { serveRanges } from "../../mod.ts";
import { cut, join, randomBytes, utf8 } from "./bytes.js";
import { sleep } from "./harness.js";
import { serve } from "./net.js";

/** A multipart/byteranges body from `[contentRange, data]` pairs. */
export function byteranges(parts) {
  const pieces = parts.flatMap(([range, data]) => [
    utf8(`\r\n--0001\r\nContent-Type: a/b\r\nContent-range: ${range}\r\n\r\n`),
    typeof data === "string" ? utf8(data) : data,
  ]);
  return join([...pieces, utf8("\r\n--0001--\r\n")]);
}
export const BYTERANGES = {
  "content-type": "multipart/byteranges; boundary=0001",
};

/** A body that sends `bytes`, and then ends as `ending` says: close, break or stall. */
export function bodyThat(ending, bytes, size = 16_384) {
  const chunks = cut(bytes, size);
  return new ReadableStream({
    async pull(out) {
      if (chunks.length > 0) return out.enqueue(chunks.shift());
      if (ending === "stall") return new Promise(() => {});
      await sleep(5);
      // Over a socket, a body that is short of its Content-Length breaks too.
      if (ending === "close") out.close();
      else out.error(new TypeError("connection reset"));
    },
  }, { highWaterMark: 0 });
}

/** The `[first, last]` pairs that a request asks for. */
export const askedOf = (request) =>
  [...(request.headers.get("range") ?? "").matchAll(/(\d+)-(\d*)/g)]
    .map(([, first, last]) => [Number(first), Number(last || Infinity)]);

/** `count` ranges of 50 bytes, spread over `size`. */
export const scattered = (count, size) =>
  Array.from({ length: count }, (_, index) => {
    const first = Math.floor(size / count) * index + 7;
    return [first, first + 49];
  });

/** `base` with `ranges` of `content` written over it. */
export function patched(base, content, ranges) {
  const result = base.slice();
  for (const [first, last] of ranges) {
    result.set(content.subarray(first, last + 1), first);
  }
  return result;
}

/**
 * Serves `server.content`. A `quirk(request, honest, server)` may answer
 * instead, and `honest(headers)` answers as if the request had those headers.
 */
export function fileServer(quirk = (_, honest) => honest(), size = 1_000_000) {
  const server = serve((request) => {
    const { content, version } = server;
    server.log.push({
      asked: askedOf(request),
      headers: new Headers(request.headers),
    });
    const honest = (changes = {}, own = { etag: `"${version}"` }) => {
      const copy = new Request(server.url, { headers: request.headers });
      return serveRanges(withHeaders(copy, changes), content, { headers: own });
    };
    return quirk(request, honest, server);
  });
  return Object.assign(server, {
    log: [],
    version: 1,
    content: randomBytes(size, 1),
    swap: (length = size) =>
      server.content = randomBytes(length, ++server.version),
  });
}

/** `response` with only the first `share` of its body. */
export async function shortened(response, share, ending = "close") {
  const bytes = await response.bytes();
  const kept = bytes.subarray(0, Math.floor(bytes.length * share));
  return new Response(bodyThat(ending, kept), response);
}

/** `response`, sent at `rate` bytes a second. */
export function throttled(response, rate) {
  const start = performance.now();
  let sent = 0;
  const brake = new TransformStream({
    async transform(chunk, out) {
      for (const piece of cut(chunk, 16_384)) {
        sent += piece.length;
        const early = start + sent / rate * 1000 - performance.now();
        if (early > 0) await sleep(early);
        out.enqueue(piece);
      }
    },
  });
  return new Response(response.body?.pipeThrough(brake), response);
}

/** A request or response with other headers; null removes one. */
export function withHeaders(response, changes) {
  for (const [name, value] of Object.entries(changes)) {
    if (value === null) response.headers.delete(name);
    else response.headers.set(name, value);
  }
  return response;
}
