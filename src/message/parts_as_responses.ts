import { framingOf, mediaTypeOf } from "../multipart/headers/content_type.ts";
import type { MultipartOptions } from "../multipart/parse/options.ts";
import { parseMultipart } from "../multipart/parse/stream.ts";

/** Headers that are true of the whole body, and of no part. */
const OF_THE_BODY =
  /^(content-(type|range|length|md5|digest)|transfer-encoding)$/;

/**
 * Streams each part of a response as a `Response` of its own, with the status
 * and headers of the whole and the part's `Content-*` headers. A response that
 * is not multipart yields itself. Read each body before you ask for the next.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { partsAsResponses, serveRanges } from "@piecewise/http";
 *
 * const headers = { range: "bytes=0-4,7-11" };
 * const request = new Request("http://127.0.0.1/", { headers });
 * const whole = await serveRanges(request, new Blob(["Hello, world"]));
 *
 * const seen = [];
 * for await (const part of partsAsResponses(whole)) {
 *   seen.push(`${part.headers.get("content-range")}: ${await part.text()}`);
 * }
 * assertEquals(seen, ["bytes 0-4/12: Hello", "bytes 7-11/12: world"]);
 * ```
 *
 * @param response Any response.
 * @param options The parser's strictness and limits.
 */
export async function* partsAsResponses(
  response: Response,
  options: MultipartOptions = {},
): AsyncGenerator<Response, void, undefined> {
  const { status, statusText, body } = response;
  const contentType = response.headers.get("content-type");
  if (!body || !mediaTypeOf(contentType).startsWith("multipart/")) {
    return yield response;
  }
  const isRanges = framingOf(contentType, false).subtype === "byteranges";
  // Ranges are cut from encoded bytes. Any other body has been decoded by now.
  const shared = [...response.headers].filter(([name]) =>
    !OF_THE_BODY.test(name) && (isRanges || name !== "content-encoding")
  );
  for await (const part of parseMultipart(response, options)) {
    const headers = new Headers(shared);
    for (const [name, value] of part.headers) {
      if (name.startsWith("content-")) headers.set(name, value);
    }
    const range = isRanges ? part.contentRange : undefined;
    if (range) headers.set("content-length", `${range.last - range.first + 1}`);
    yield new Response(part.body, { status, statusText, headers });
  }
}
