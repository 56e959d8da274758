import { ignore } from "../internal/errors.ts";
import { parseHttpDate } from "../internal/http.ts";
import { encodeMultipart } from "../multipart/encode.ts";
import { failedPrecondition, rangeApplies } from "./conditions.ts";
import { type Entity, openEntity } from "./entity.ts";
import { parseRange } from "./range_header.ts";
import type { ByteRange } from "./range_set.ts";

/** Options for {@linkcode serveRanges}. */
export interface ServeRangesOptions {
  /**
   * More headers for the response. `Content-Type`, `ETag` and `Last-Modified`
   * replace what would be derived from the source.
   */
  headers?: HeadersInit;
}

const CHUNK_SIZE = 256 * 1024;
const MAX_PARTS = 1000;
/** How much more than the entity's size a multipart answer may have. */
const MAX_OVERHEAD = 2048;

/**
 * Answers a GET or HEAD from a file, a Blob or bytes, with validators,
 * conditional requests, and single and multiple ranges.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { serveRanges } from "@piecewise/http";
 *
 * const request = new Request("http://127.0.0.1/", {
 *   headers: { range: "bytes=-5" },
 * });
 * const response = await serveRanges(request, new Blob(["Hello, world"]));
 * assertEquals(response.headers.get("content-range"), "bytes 7-11/12");
 * assertEquals(await response.text(), "world");
 * ```
 *
 * @param request The request. Other methods get 405.
 * @param source What to serve. A string is a path, and is not confined to any
 * folder. A path that is no file gets 404.
 * @param options More headers.
 */
export async function serveRanges(
  request: Request,
  source: string | URL | Blob | ArrayBuffer | ArrayBufferView,
  options: ServeRangesOptions = {},
): Promise<Response> {
  const { method } = request;
  if (method !== "GET" && method !== "HEAD") {
    return new Response(null, { status: 405, headers: { allow: "GET, HEAD" } });
  }
  const entity = await openEntity(source);
  if (typeof entity === "number") return new Response(null, { status: entity });

  const headers = await describe(entity, new Headers(options.headers));
  const modified = headers.get("last-modified");
  const validators = {
    etag: headers.get("etag")!,
    modified: modified === null ? undefined : new Date(parseHttpDate(modified)),
  };
  const bodiless = (status: number): Response => {
    headers.delete("content-type");
    return new Response(null, { status, headers });
  };
  const failed = failedPrecondition(request.headers, validators);
  if (failed) return bodiless(failed);

  const { size } = entity;
  const ranges = method === "GET" && rangeApplies(request.headers, validators)
    ? parseRange(request.headers.get("range") ?? "", size)
    : undefined;
  if (ranges?.length === 0) {
    headers.set("content-range", `bytes */${size}`);
    return bodiless(416);
  }
  if (ranges) return partialResponse(entity, ranges, headers);
  headers.set("content-length", String(size));
  const body = method === "GET" && size > 0
    ? closing(entity, streamRange(entity, [0, size - 1], true))
    : null;
  return new Response(body, { headers });
}

async function describe(entity: Entity, headers: Headers): Promise<Headers> {
  headers.set("accept-ranges", "bytes");
  if (!headers.has("etag")) headers.set("etag", await entity.etag());
  if (!headers.has("last-modified") && entity.modified) {
    headers.set("last-modified", entity.modified.toUTCString());
  }
  if (!headers.has("content-type")) {
    headers.set("content-type", entity.type ?? "application/octet-stream");
  }
  return headers;
}

function partialResponse(
  entity: Entity,
  ranges: ByteRange[],
  headers: Headers,
): Response {
  const contentRange = ([first, last]: ByteRange): string =>
    `bytes ${first}-${last}/${entity.size}`;
  const respond = (
    body: ReadableStream<Uint8Array>,
    length: number,
  ): Response => {
    headers.set("content-length", String(length));
    return new Response(closing(entity, body), { status: 206, headers });
  };
  if (ranges.length > 1 && ranges.length <= MAX_PARTS) {
    const type = headers.get("content-type")!;
    const { contentType, contentLength, body } = encodeMultipart(
      ranges.map((range, index) => ({
        headers: new Headers({
          "content-type": type,
          "content-range": contentRange(range),
        }),
        body: streamRange(entity, range, index === ranges.length - 1),
        size: range[1] - range[0] + 1,
      })),
      { subtype: "byteranges" },
    );
    if (contentLength! <= entity.size + MAX_OVERHEAD) {
      headers.set("content-type", contentType);
      return respond(body, contentLength!);
    }
  }
  // Ranges that would cost too much are answered with one that covers them.
  const span = ranges.reduce((
    a,
    b,
  ) => [Math.min(a[0], b[0]), Math.max(a[1], b[1])]);
  headers.set("content-range", contentRange(span));
  return respond(streamRange(entity, span, true), span[1] - span[0] + 1);
}

/** The response's last bytes are withheld if the entity changed on the way. */
function streamRange(
  entity: Entity,
  [offset, last]: ByteRange,
  endsResponse: boolean,
): ReadableStream<Uint8Array> {
  return new ReadableStream({
    async pull(controller) {
      const chunk = await entity.read(
        offset,
        Math.min(last + 1 - offset, CHUNK_SIZE),
      );
      offset += chunk.length;
      if (offset > last && endsResponse) await entity.check?.();
      controller.enqueue(chunk);
      if (offset > last) controller.close();
    },
  }, { highWaterMark: 0 });
}

/** Closes the entity when `body` ends, fails or is cancelled. */
function closing(
  entity: Entity,
  body: ReadableStream<Uint8Array>,
): ReadableStream<Uint8Array> {
  const reader = body.getReader();
  const close = (): void => entity.close?.();
  reader.closed.then(close, close);
  let reading: Promise<unknown> | undefined;
  return new ReadableStream({
    async pull(controller) {
      const { value } = await (reading = reader.read());
      if (value) controller.enqueue(value);
      else controller.close();
    },
    // A read under way may be opening the file, so let it finish first.
    async cancel(reason) {
      await reading?.catch(ignore);
      await reader.cancel(reason);
    },
  }, { highWaterMark: 0 });
}
