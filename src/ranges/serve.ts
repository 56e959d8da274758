import { fromByteString } from "../internal/byte_string.ts";
import { ignore } from "../internal/errors.ts";
import { parseHttpDate } from "../internal/http.ts";
import { encodeMultipart } from "../multipart/encode/encode.ts";
import { failedPrecondition, rangeApplies } from "./conditions.ts";
import { type Entity, openEntity } from "./entity.ts";
import { isFixedTime } from "./fixed_time.ts";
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
/** zsync finds the first delimiter only after a line end, as nginx sends it. */
const PREAMBLE = "\r\n";
/** Headers by which a cache may keep a response. Some overrule Cache-Control. */
const FRESHNESS =
  /^(expires|surrogate-control|x-accel-expires|.*cache-control)$/;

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
  // The clock is read before the file, which could otherwise change within a second that counts as past.
  const now = Date.now();
  const entity = await openEntity(source);
  if (typeof entity === "number") return new Response(null, { status: entity });

  const headers = await describe(entity, new Headers(options.headers));
  limitToPresent(headers);
  const modified = parseHttpDate(headers.get("last-modified"));
  const validators = {
    etag: headers.get("etag")!,
    modified: isFixedTime(modified) ? undefined : new Date(modified),
  };
  const bodiless = (status: number): Response => {
    headers.delete("content-type");
    if (status !== 304) forbidCaching(headers);
    return new Response(null, { status, headers });
  };
  const failed = failedPrecondition(request.headers, validators);
  if (failed) return bodiless(failed);

  const { size } = entity;
  const ranges =
    method === "GET" && rangeApplies(request.headers, validators, now)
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
  if (!headers.has("last-modified") && !isFixedTime(entity.modified)) {
    headers.set("last-modified", entity.modified!.toUTCString());
  }
  if (!headers.has("content-type")) {
    headers.set("content-type", entity.type ?? "application/octet-stream");
  }
  return headers;
}

/** Last-Modified must not be later than the response's Date (RFC 9110, 8.8.2.1). */
function limitToPresent(headers: Headers): void {
  const present = new Date().toUTCString();
  const modified = parseHttpDate(headers.get("last-modified"));
  if (!(modified >= parseHttpDate(present))) return;
  headers.set("last-modified", present);
  // A server's own Date is cached, and may be a second behind.
  headers.set("date", present);
}

/** A cache would give a stored 412 or 416 to those who ask for the whole file. */
function forbidCaching(headers: Headers): void {
  for (const name of [...headers.keys()]) {
    if (FRESHNESS.test(name)) headers.delete(name);
  }
  headers.set("cache-control", "no-store");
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
    preamble?: string,
  ): Response => {
    headers.set("content-length", String(length));
    return new Response(closing(entity, body, preamble), {
      status: 206,
      headers,
    });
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
    const length = PREAMBLE.length + contentLength!;
    if (length <= entity.size + MAX_OVERHEAD) {
      headers.set("content-type", contentType);
      return respond(body, length, PREAMBLE);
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

/** Sends `body` after any preamble, and closes the entity however that ends. */
function closing(
  entity: Entity,
  body: ReadableStream<Uint8Array>,
  preamble?: string,
): ReadableStream<Uint8Array> {
  const reader = body.getReader();
  const close = (): void => entity.close?.();
  reader.closed.then(close, close);
  let reading: Promise<unknown> | undefined;
  return new ReadableStream({
    start(controller) {
      if (preamble) controller.enqueue(fromByteString(preamble));
    },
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
